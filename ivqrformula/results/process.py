"""Fits at several quantiles, and the inference that spans them."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, get_args

import numpy as np
import pandas as pd

from .. import options
from ..diagnostics.checks import exogeneity_test_notes
from ..diagnostics.first_stage import USE_ROBUST
from ..errors import OptionError, listing
from ..formula.combinations import predictions
from ..formula.restrictions import Linear, read_combinations
from ..formula.size_limits import MAX_CELLS
from ..inference.first_stage import mean_stage
from ..inference.process import process_cov
from ..inference.uniform import REPS
from ..kinds import (
    Columns,
    DensityName,
    FirstStageHypothesis,
    Frame,
    Names,
    ProcessHypothesis,
    Seed,
)
from ..report.summaries import process_summary
from ..report.tables.summary import Summarised, Summary
from .bands import band, joint_effects, joint_first_stages, sup_test
from .fit import IVQRResults
from .record import Record, default_stages, measured
from .snapshots import fit_snapshot, mean_snapshot, stage_estimates, stage_snapshot
from .statistics import SimulatedTestStatistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        self._records, self._spec = records, records[0].spec
        self._fits = fits = [IVQRResults(model, record) for record in records]
        self.taus = [fit.tau for fit in fits]
        self._index = pd.Index(self.taus, name="tau")
        self._resolved = self._index[[record.fit.is_resolved for record in records]]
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

    def __contains__(self, tau: object) -> bool:
        if isinstance(tau, numbers.Real):
            return any(abs(fitted - float(tau)) < 1e-9 for fitted in self.taus)
        return any(tau is fit for fit in self._fits)

    @options.known_keywords
    def lincom(
        self, combination: str, level: float = 0.95, *, uniform: bool = False
    ) -> pd.DataFrame:
        """A linear combination of the coefficients, with a row for each quantile.

        With `uniform`, `lower` and `upper` hold at all the quantiles at once. `plot`, `test` and
        `conf_band` take a combination too.
        """
        linear = self._linear(combination)
        frame = pd.concat([record.combined(linear).frame(level) for record in self._records])
        frame.index = self._index
        return frame.assign(**self.conf_band(level, param=combination)) if uniform else frame

    @options.known_keywords
    def predict(
        self,
        exog: Columns | None = None,
        endog: Columns | None = None,
        *,
        data: Frame | None = None,
        rearrange: bool = False,
        missing: bool = False,
        level: float | None = None,
        latent: bool = False,
    ) -> pd.DataFrame:
        """Each row's structural quantiles, with a column for each tau.

        `rearrange` sorts each row, so that no two quantiles cross (Chernozhukov, Fernández-Val and
        Galichon 2010). With a `level`, the columns come in three blocks: `predictions`, `lower`
        and `upper`. The other arguments are those of `IVQRResults.predict`.
        """
        rows = predictions(self._spec, exog, endog, data, latent)
        frames, blocks = [record.predicted(rows, level) for record in self._records], {}
        for name in frames[0]:
            values = np.column_stack([frame[name] for frame in frames])
            if options.flag(rearrange, "rearrange"):  # A quantile without an estimate stays put.
                values[~np.isnan(values)] = (ordered := np.sort(values))[~np.isnan(ordered)]
            blocks[name] = pd.DataFrame(values, columns=self._index)
        return rows.framed(
            blocks["predictions"] if level is None else pd.concat(blocks, axis=1), missing
        )

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of all estimates, indexed by (tau, parameter)."""
        names = pd.Index(self._spec.all_names, name="parameter")
        index = pd.MultiIndex.from_product([self._index, names])
        if len(index) ** 2 > MAX_CELLS:
            raise OptionError(
                f"The joint covariance would have {len(index):,} rows and columns, too many to "
                "hold. Fit fewer quantiles, or ask for what you need with lincom or conf_band."
            )
        cov = np.full((len(index), len(index)), np.nan)
        known = np.repeat(self._index.isin(self._resolved), len(names))
        if known.any():
            cov[np.ix_(known, known)] = process_cov(
                measured(self._records), self._records[0].coefficients
            )
        return pd.DataFrame(cov, index, index)

    @options.known_keywords
    def conf_band(
        self, level: float = 0.95, *, param: str | None = None, reps: int = REPS, seed: Seed = 0
    ) -> pd.DataFrame:
        """A band that covers one coefficient at all the quantiles at once.

        `param` defaults to the endogenous regressor. `reps` and `seed` are for the multipliers.
        """
        joint = joint_effects(self._records, self._linear(param))
        return band(joint, level, reps, seed, self._resolved).reindex(self._index)

    @options.known_keywords
    def test(
        self,
        hypothesis: ProcessHypothesis,
        *,
        param: str | None = None,
        reps: int = REPS,
        seed: Seed = 0,
    ) -> SimulatedTestStatistic:
        """A Kolmogorov-Smirnov test across the quantiles (Chernozhukov and Hansen 2006).

        Parameters
        ----------
        hypothesis : {"no_effect", "constant", "dominance", "exogeneity"}
        param : str, optional
            The coefficient under test. The default is all endogenous ones, jointly.
        reps, seed
            The number of multiplier draws, and their seed.
        """
        hypothesis = options.choice(hypothesis, "hypothesis", get_args(ProcessHypothesis))
        self._check_enough_quantiles(hypothesis)
        endog, names = self._spec.endog_names, self._spec.all_names
        linear = read_combinations(endog, names) if param is None and endog else self._linear(param)
        joint = joint_effects(self._records, linear, hypothesis)
        null = _NULLS[hypothesis].format(listing(linear.labels))
        title = f"Kolmogorov-Smirnov test over {len(self._resolved)} quantiles"
        if hypothesis == "exogeneity":
            notes = exogeneity_test_notes(measured(self._records)[0], self._spec.labels)
            title += "".join(f"\nNote: {note}" for note in notes)
        return sup_test(joint, reps, seed, null, title, hypothesis == "dominance")

    @options.known_keywords
    def first_stage_band(
        self,
        instrument: str | None = None,
        level: float = 0.95,
        *,
        endog: str | None = None,
        density: DensityName = "window",
        reps: int = REPS,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """One instrument's first-stage coefficient, with a band that holds at all the quantiles."""
        name = options.one_of(instrument, list(self._spec.instruments.columns), "instrument")
        positions = self._spec.instrument_positions(name)
        column = self._spec.endog_column(endog)
        stages = default_stages(self._records, density)
        joint = joint_first_stages(self._spec, stages, positions, column)
        frame = band(joint, level, reps, seed, self._resolved).reindex(self._index)
        return frame.assign(estimate=[each.params[positions[0], column] for each in stages])

    @options.known_keywords
    def first_stage_test(
        self,
        instrument: Names | None = None,
        *,
        hypothesis: FirstStageHypothesis = "irrelevant",
        endog: str | None = None,
        density: DensityName = "window",
        reps: int = REPS,
        seed: Seed = 0,
    ) -> SimulatedTestStatistic:
        """Test an instrument's first-stage effect at all the quantiles at once.

        Parameters
        ----------
        instrument : str or sequence of str, optional
            A column, or a term such as ``"C(qob)"``, which is tested as a whole. It may be left
            out when the model has one.
        hypothesis : {"irrelevant", "constant"}
            Its effect is zero at every quantile, or the same at every quantile.
        endog, density
            Which first stage, and its weights.
        reps, seed
            The number of draws from the null distribution, and their seed.
        """
        spec, stages = self._spec, default_stages(self._records, density)
        hypothesis = options.choice(hypothesis, "hypothesis", get_args(FirstStageHypothesis))
        self._check_enough_quantiles(hypothesis)
        if instrument is None:
            instrument = options.one_of(None, list(spec.instrument_terms), "instrument")
        positions = spec.instrument_positions(instrument)
        column = spec.endog_column(endog)
        title = f"First-stage sup test over {len(self._resolved)} quantiles"
        if hypothesis == "irrelevant" and stages[0].lacks_instruments(len(positions)):
            title += f"\nNote: {USE_ROBUST}"
        names = instrument if isinstance(instrument, str) else listing(instrument)
        claim = "zero" if hypothesis == "irrelevant" else "the same"
        null = f"The first-stage coefficient of {names} is {claim} at every quantile"
        joint = joint_first_stages(spec, stages, positions, column, hypothesis == "constant")
        return sup_test(joint, reps, seed, null, title)

    @options.known_keywords
    def plot(
        self,
        param: str | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
    ) -> Axes:
        """Plot a coefficient or a combination across tau against 2SLS, with its intervals."""
        from ..report.plots.curves import plot_effect

        if ax is None and hasattr(param, "plot"):
            param, ax = None, param  # type: ignore[assignment]
        linear, spec = self._linear(param), self._spec
        curve = self.lincom(linear.labels[0], level, uniform=uniform).drop(columns="pvalue")
        mean = linear.rows @ mean_snapshot(spec, self._records[0].plan.sampling).estimates.values
        mean += linear.constants
        return plot_effect(
            ax, curve, linear.labels[0], mean.item(), level, uniform, bool(spec.endog_names)
        )

    @options.known_keywords
    def plot_first_stage(
        self,
        instruments: str | Sequence[str] | None = None,
        ax: Axes | None = None,
        *,
        endog: str | None = None,
        density: DensityName = "window",
        level: float = 0.95,
        uniform: bool = False,
    ) -> Axes:
        """Plot the instruments' first-stage coefficients across tau against those of 2SLS."""
        from ..report.plots.curves import first_stage_curves, plot_first_stage

        if ax is None and hasattr(instruments, "plot"):
            instruments, ax = None, instruments  # type: ignore[assignment]
        spec, stages = self._spec, default_stages(self._records, density)
        column = spec.endog_column(endog)
        endog = spec.endog_names[column]
        names = spec.instruments_at(spec.instrument_positions(instruments))
        if uniform:
            curves = {
                name: self.first_stage_band(name, level, endog=endog, density=density)
                for name in names
            }
        else:
            terms = {name: spec.instrument_positions(name) for name in names}
            with self._records[0].threads():
                snapshots = [stage_snapshot(spec, stage, terms, endog) for stage in stages]
            curves = first_stage_curves(snapshots, endog, level)
        mean = mean_stage(spec.problem, self._records[0].plan.sampling)
        means = stage_estimates(spec, mean, column).frame()["estimate"]
        return plot_first_stage(ax, curves, endog, means, level, uniform)

    @property
    def summary(self) -> Summary:
        """The effects of interest by quantile, with `as_text`, `as_html`, `as_latex`, `as_csv`."""
        return process_summary([fit_snapshot(record) for record in self._records])

    def _check_enough_quantiles(self, hypothesis: str) -> None:
        if len(measured(self._records)) < 2 and hypothesis == "constant":
            raise OptionError("A constant effect is a claim about several quantiles. Fit more.")

    def _linear(self, param: str | None) -> Linear:
        """A coefficient or a combination; by default, the one of interest."""
        names = self._spec.all_names
        if param is None:
            slopes = [each for each in self._spec.param_names if each != "Intercept"]
            param = options.one_of(None, self._spec.endog_names or slopes or ["Intercept"], "param")
        linear = read_combinations(param, names)
        if len(linear.rows) > 1:
            raise OptionError(f"Give one coefficient or combination at a time, not {param!r}.")
        return linear
