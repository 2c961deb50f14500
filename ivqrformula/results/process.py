"""Fits at several quantiles, and the inference that spans them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import options
from ..errors import EstimationError, OptionError, listing
from ..estimation.estimate import Settings, estimate
from ..inference.influence import Influence, centred_residuals, influence_of, joint_cov
from ..inference.uniform import largest_t_draws
from . import notes
from .fit import IVQRResults
from .record import Record
from .stage import Stage, default_stages, endog_column, instrument_positions, mean_stage
from .statistics import SupTestStatistic
from .tables import Summarised, Summary, Table, number, stars
from .tidy import mean_second_stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPS = 10_000
_NULLS = {
    "no_effect": "The effect of {} is zero at every quantile",
    "constant": "The effect of {} is the same at every quantile",
    "dominance": "The effect of {} is not negative at any quantile",
    "exogeneity": "IVQR and plain quantile regression agree on {} at every quantile",
}


class IVQRProcess(Summarised):
    """The fits of one model across quantiles. ``process[tau]`` is one of them.

    Attributes
    ----------
    taus : list of float
    params, std_errors, pvalues : DataFrame
        A row for each quantile.
    """

    def __init__(self, model: object, records: list[Record]) -> None:
        self._records, self._design, self._clusters = (
            records,
            records[0].design,
            records[0].clusters,
        )
        self._fits = fits = [IVQRResults(model, record) for record in records]
        self._stages: dict[str, list[Stage]] = {}
        self.taus = [fit.tau for fit in fits]
        self._index = pd.Index(self.taus, name="tau")
        self.params, self.std_errors, self.pvalues = (
            pd.DataFrame([getattr(fit, name) for fit in fits], self._index)
            for name in ("params", "std_errors", "pvalues")
        )

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[IVQRResults]:
        return iter(self._fits)

    def __getitem__(self, tau: float) -> IVQRResults:
        tau = options.fraction(tau, "tau")
        for fit in self._fits:
            if abs(fit.tau - tau) < 1e-9:
                return fit
        raise OptionError(f"tau = {tau:g} was not fitted. Choose from: {listing(self.taus, 20)}.")

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of all estimates, indexed by (tau, parameter)."""
        draws = [record.draws for record in self._records if record.draws is not None]
        cov = np.cov(np.hstack(draws).T) if draws else joint_cov(self._influences, self._clusters)
        index = pd.MultiIndex.from_product([self._index, self.params.columns.rename("parameter")])
        return pd.DataFrame(np.atleast_2d(cov), index, index)

    @options.known_keywords
    def conf_band(
        self, level: float = 0.95, *, param: str | None = None, reps: int = _REPS, seed: Any = 0
    ) -> pd.DataFrame:
        """A band that covers one coefficient at all the quantiles at once.

        `param` defaults to the endogenous regressor. `reps` and `seed` are for the multipliers.
        """
        name = self._param(param)
        contributions = self._contributions(self._influences, self.params.columns.get_loc(name))
        return _band(self.params[name], self.std_errors[name], contributions, level, reps, seed)

    @options.known_keywords
    def test(
        self, hypothesis: str, *, param: str | None = None, reps: int = _REPS, seed: Any = 0
    ) -> SupTestStatistic:
        """A Kolmogorov-Smirnov test across the quantiles (Chernozhukov and Hansen 2006).

        Parameters
        ----------
        hypothesis : {"no_effect", "constant", "dominance", "exogeneity"}
        param : str, optional
            The coefficient under test. The default is all endogenous ones, jointly.
        reps, seed
            The number of multiplier draws, and their seed.
        """
        hypothesis = options.choice(hypothesis, "hypothesis", list(_NULLS))
        if hypothesis == "constant" and len(self) < 2:
            raise OptionError("A constant effect is a claim about several quantiles. Fit more.")
        names = list(self._design.endog.columns)
        names = names if param is None and names else [self._param(param)]
        pieces = [self._under_null(hypothesis, name) for name in names]
        values, contributions = (np.hstack(part) for part in zip(*pieces, strict=True))
        null = _NULLS[hypothesis].format(listing(names))
        title = f"Kolmogorov-Smirnov test over {len(self)} quantiles"
        return _sup_test(values, contributions, reps, seed, null, title, hypothesis == "dominance")

    @options.known_keywords
    def first_stage_band(
        self,
        instrument: str | None = None,
        level: float = 0.95,
        *,
        endog: str | None = None,
        density: str = "sparsity",
        reps: int = _REPS,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """One instrument's first-stage coefficient, with a band that holds at all the quantiles."""
        name = options.one_of(instrument, list(self._design.instruments.columns), "instrument")
        values, contributions = self._first_stage_path(name, endog, density)
        errors = pd.Series(np.linalg.norm(contributions, axis=0), self._index)
        path = pd.Series(values, self._index)
        return _band(path, errors, contributions, level, reps, seed).assign(estimate=path)

    @options.known_keywords
    def first_stage_test(
        self,
        instrument: str | None = None,
        *,
        endog: str | None = None,
        density: str = "sparsity",
        reps: int = _REPS,
        seed: Any = 0,
    ) -> SupTestStatistic:
        """Test that an instrument is irrelevant at every quantile, allowing for the many looks."""
        name = options.one_of(instrument, list(self._design.instruments.columns), "instrument")
        values, contributions = self._first_stage_path(name, endog, density)
        title = f"First-stage sup test over {len(self)} quantiles"
        if self._design.problem.ninstr == self._design.problem.nendog:
            title += f"\nNote: {notes.ALL_INSTRUMENTS}"
        null = f"The first-stage coefficient of {name} is zero at every quantile"
        return _sup_test(values, contributions, reps, seed, null, title)

    @options.known_keywords
    def plot(
        self,
        param: str | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
    ) -> Axes:
        """Plot a coefficient across tau against 2SLS, with pointwise or `uniform` intervals."""
        from ..plots.curves import plot_effect

        if ax is None and hasattr(param, "plot"):
            param, ax = None, param  # type: ignore[assignment]
        name, design = self._param(param), self._design
        if uniform:
            curve = self.conf_band(level, param=name)
        else:
            curve = pd.DataFrame([fit.conf_int(level).loc[name] for fit in self], self._index)
        mean = mean_second_stage(design, self._clusters).at[name, "estimate"]
        curve = curve.assign(estimate=self.params[name])
        return plot_effect(ax, curve, name, mean, level, uniform, bool(design.problem.nendog))

    @options.known_keywords
    def plot_first_stage(
        self,
        instruments: str | Sequence[str] | None = None,
        ax: Axes | None = None,
        *,
        endog: str | None = None,
        density: str = "sparsity",
        level: float = 0.95,
        uniform: bool = False,
    ) -> Axes:
        """Plot the instruments' first-stage coefficients across tau against those of 2SLS."""
        from ..plots.curves import plot_first_stage

        if ax is None and hasattr(instruments, "plot"):
            instruments, ax = None, instruments  # type: ignore[assignment]
        design, stages = self._design, self._first_stages(density)
        column = endog_column(design, endog)
        endog, points = design.endog_names[column], [stage.frame(column, level) for stage in stages]
        curves = {
            name: self.first_stage_band(name, level, endog=endog, density=density)
            if uniform
            else pd.DataFrame([point.loc[name] for point in points], self._index)
            for name in points[0].index[instrument_positions(design, instruments)]
        }
        means = mean_stage(design, self._clusters).frame(column)["estimate"]
        return plot_first_stage(ax, curves, endog, means, level, uniform)

    @property
    def summary(self) -> Summary:
        """The effects of interest by quantile, with `as_text`, `as_html`, `as_latex`, `as_csv`."""
        names = list(self._design.endog.columns) or list(self.params.columns)
        rows = [[f"{tau:g}"] for tau in self.taus]
        for row, fit in zip(rows, self._fits, strict=True):
            for name in names:
                row += [
                    number(fit.params[name]) + stars(fit.pvalues[name]),
                    number(fit.std_errors[name]),
                ]
        header = ["tau", *(cell for name in names for cell in (name, "Std. Err."))]
        title = f"Quantile process for {self._design.dependent.columns[0]}"
        legend = "*** p<0.01, ** p<0.05, * p<0.1, each quantile on its own."
        lines = notes.by_quantile(((fit.tau, fit.notes) for fit in self), len(self))
        return Summary([Table(rows, header, title)], [legend, *lines])

    def _param(self, name: str | None) -> str:
        if name is None:
            slopes = [each for each in self.params if each != "Intercept"] or ["Intercept"]
            return options.one_of(None, list(self._design.endog.columns) or slopes, "param")
        return options.choice(name, "param", list(self.params.columns))

    @cached_property
    def _influences(self) -> list[Influence]:
        return [record.influence for record in self._records]

    def _contributions(self, influences: list[Influence], position: Any) -> np.ndarray:
        """A row per independent unit and a column per quantile."""
        return np.hstack(
            [each.contributions(np.array([position]), self._clusters) for each in influences]
        )

    def _under_null(self, hypothesis: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The process that the null says is zero (or not positive), and its contributions."""
        position = list(self.params.columns).index(name)
        values = np.array([record.estimate.params[position] for record in self._records])
        contributions = self._contributions(self._influences, position)
        if hypothesis == "constant":
            return values - values.mean(), contributions - contributions.mean(axis=1, keepdims=True)
        if hypothesis == "exogeneity":
            plain = self._design.instrumented("an exogeneity test").exogenous
            fits = [
                estimate(plain, fit.tau, Settings(fit.settings.method, bandwidth=fit.bandwidth))
                for fit in (record.estimate for record in self._records)
            ]
            values = values - [fit.params[position] for fit in fits]
            theirs = [influence_of(plain, fit, centred_residuals(plain, fit)[0]) for fit in fits]
            contributions -= self._contributions(theirs, position)
        return -values if hypothesis == "dominance" else values, contributions

    def _first_stages(self, density: str) -> list[Stage]:
        if str(density) not in self._stages:
            self._stages[density] = default_stages(self._records, density)
        return self._stages[density]

    def _first_stage_path(
        self, instrument: str, endog: str | None, density: str
    ) -> tuple[np.ndarray, np.ndarray]:
        stages, column = self._first_stages(density), endog_column(self._design, endog)
        position = instrument_positions(self._design, instrument)[0]
        values = np.array([stage.params[position, column] for stage in stages])
        if np.isnan(values).any():
            raise EstimationError(
                f"The rows with weight cannot identify {instrument!r} at tau = "
                f"{listing(self._index[np.isnan(values)])}. Leave those quantiles out."
            )
        return values, self._contributions([s.fit.influences[column] for s in stages], position)


def _draws(contributions: np.ndarray, reps: int, seed: Any, one_sided: bool = False) -> np.ndarray:
    reps, sequence = options.count(reps, "reps", 19), options.seed_sequence(seed)
    return largest_t_draws(contributions, reps, sequence, one_sided)


def _band(
    path: pd.Series,
    errors: pd.Series,
    contributions: np.ndarray,
    level: float,
    reps: int,
    seed: Any,
) -> pd.DataFrame:
    critical = np.quantile(_draws(contributions, reps, seed), options.fraction(level, "level"))
    return pd.DataFrame({"lower": path - critical * errors, "upper": path + critical * errors})


def _sup_test(
    values: np.ndarray,
    contributions: np.ndarray,
    reps: int,
    seed: Any,
    null: str,
    title: str,
    one_sided: bool = False,
) -> SupTestStatistic:
    ratios = values / (np.linalg.norm(contributions, axis=0) + 1e-150)
    stat, draws = np.abs(ratios).max(), _draws(contributions, reps, seed, one_sided)
    if one_sided:
        stat, draws = max(ratios.max(), 0), np.maximum(draws, 0)
    return SupTestStatistic(float(stat), draws, null, title)
