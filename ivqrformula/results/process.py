"""Fits at several quantiles, and the inference that spans them."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from .. import options
from ..errors import EstimationError, OptionError, listing
from ..formula.data import MAX_CELLS
from ..inference.distribution import JointDistribution
from ..inference.process import REPS
from ..inference.robust_sets import shown_choice
from ..notes import USE_ROBUST, exogeneity_test_notes
from ..options import (
    Columns,
    DensityName,
    FirstStageHypothesis,
    Frame,
    Names,
    ProcessHypothesis,
    RobustStatistic,
    Seed,
)
from ..tables.names import checked_labels
from ..tables.summary import Summarised, Summary
from .coefficients import LeastSquaresResults, state_of
from .estimates import ConfidenceSet, Estimates
from .fit import IVQRResults
from .hypotheses import SimulatedTestStatistic, band, sup_test
from .predictions import predicted, predictions
from .restrictions import Linear, Quantity, read_combinations, read_quantity
from .state import FitState, ProcessState, identified_fits, prepare_summaries, stage_path
from .summaries import interval_frame, process_summary, quantity_frame, tidy_frame, with_warnings
from .writing import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAME_TAU = 1e-9  # Quantiles this close are equal, so that 0.1 + 0.2 finds the fit at 0.3.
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

    def __init__(self, model: object, state: ProcessState) -> None:
        self._state, first = state, state.fits[0]
        self._facts, self._names = first.model, first.coefficients.names
        self._fits = fits = [IVQRResults(model, each) for each in state.fits]
        self.taus = [fit.tau for fit in fits]
        self._index = pd.Index(self.taus, name="tau")
        self._identified_taus = self._index[[each.has_std_errors for each in state.fits]]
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
            if abs(fit.tau - tau) < _SAME_TAU:
                return fit
        raise OptionError(f"tau = {tau:g} was not fitted. Choose from: {listing(self.taus, 20)}.")

    def __contains__(self, tau: object) -> bool:
        if isinstance(tau, numbers.Real):
            return any(abs(fitted - float(tau)) < _SAME_TAU for fitted in self.taus)
        return any(tau is fit for fit in self._fits)

    @options.known_keywords
    def lincom(
        self, combination: str, level: float = 0.95, *, uniform: bool = False
    ) -> pd.DataFrame:
        """A linear combination of the coefficients, with a row for each quantile.

        With `uniform`, `lower` and `upper` hold at all the quantiles at once. `plot`, `test` and
        `conf_band` take a combination too.
        """
        read_combinations(combination, self._names)  # It refuses a nonlinear expression.
        return self._with_warnings(self._curve(combination, level, uniform))

    @options.known_keywords
    def nlcom(self, expression: str, level: float = 0.95, *, uniform: bool = False) -> pd.DataFrame:
        """A function of the coefficients, such as ``"exp(educ) - 1"``, with a row for each tau.

        `uniform` is as in `lincom`. `plot`, `test` and `conf_band` take such a function too.
        """
        return self._with_warnings(self._curve(expression, level, uniform))

    @options.known_keywords
    def difference(self, tau: float, other: float, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient at `tau` less the same at `other`, in the frame of `lincom`.

        The variance is ``V(tau) + V(other) - 2 Cov(tau, other)``, so the standard errors allow
        for the correlation of the two fits. After a bootstrap they use the bootstrap draws.
        """
        pair = [state_of(self[each]) for each in (tau, other)]
        if pair[0] is pair[1]:
            raise OptionError("Give two different quantiles, such as difference(0.75, 0.25).")
        for fit in pair:
            if not fit.has_std_errors:
                raise EstimationError(f"At tau = {fit.tau:g}: {fit.why_unidentified}")
        weights = 1.0 * (self._identified_taus == pair[0].tau) - (
            self._identified_taus == pair[1].tau
        )
        errors = np.sqrt(np.maximum(np.diag(self._joint_cov(weights[None])), 0))
        values = pair[0].estimates.values - pair[1].estimates.values
        reference = min(pair, key=lambda fit: fit.model.cluster_counts).coefficients.reference
        return with_warnings(Estimates(self._names, values, errors, reference).frame(level), pair)

    @options.known_keywords
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Both stages, with a row for each (tau, stage, term). See `IVQRResults.to_frame`."""
        frames = self._state.each(lambda fit: tidy_frame(fit, level), "First stages")
        return pd.concat(dict(zip(self.taus, frames, strict=True)), names=["tau"])

    @options.known_keywords
    def least_squares(self, *, instrumented: bool = True) -> LeastSquaresResults:
        """The matching 2SLS or OLS fit. See `IVQRResults.least_squares`."""
        return self._fits[0].least_squares(instrumented=instrumented)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as JSON, without the data. `ivqrformula.load` reads them back."""
        save(self._state, path)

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
        """Each observation's structural quantiles, with a column for each tau.

        `rearrange` sorts each row, so that no two quantiles cross (Chernozhukov, Fernández-Val and
        Galichon 2010). With a `level`, the columns come in three blocks: `predictions`, `lower`
        and `upper`. The other arguments are those of `IVQRResults.predict`.
        """
        spec, _, fits = self._state.cache.require_data()
        rows = predictions(spec, exog, endog, data, latent)
        frames, blocks = [predicted(fit, rows, level) for fit in fits], {}
        for name in frames[0]:
            values = np.column_stack([frame[name] for frame in frames])
            if options.flag(rearrange, "rearrange"):  # A quantile without an estimate stays put.
                ordered = np.sort(values)
                values[~np.isnan(values)] = ordered[~np.isnan(ordered)]
            blocks[name] = pd.DataFrame(values, columns=self._index)
        return rows.framed(
            blocks["predictions"] if level is None else pd.concat(blocks, axis=1), missing
        )

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of all estimates, indexed by (tau, parameter)."""
        names = pd.Index(self._names, name="parameter")
        index = pd.MultiIndex.from_product([self._index, names])
        if len(index) ** 2 > MAX_CELLS:
            raise OptionError(
                f"The joint covariance would have {len(index):,} rows and columns, too many to "
                "hold. Fit fewer quantiles, or ask for what you need with lincom or conf_band."
            )
        cov = np.full((len(index), len(index)), np.nan)
        known = np.repeat(self._index.isin(self._identified_taus), len(names))
        if known.any():
            cov[np.ix_(known, known)] = self._joint_cov(np.eye(len(self._identified_taus)))
        return pd.DataFrame(cov, index, index)

    @options.known_keywords
    def conf_band(
        self, level: float = 0.95, *, param: str | None = None, reps: int = REPS, seed: Seed = 0
    ) -> pd.DataFrame:
        """A band that covers one coefficient at all the quantiles at once.

        `param` defaults to the endogenous regressor. `reps` and `seed` are for the multipliers.
        """
        joint = self._state.effect_path(self._quantity(param))
        return band(joint, level, reps, seed, self._identified_taus).reindex(self._index)

    @options.known_keywords
    def robust_band(
        self,
        level: float = 0.95,
        *,
        statistic: RobustStatistic | None = None,
        endog: str | None = None,
    ) -> pd.DataFrame:
        """Each quantile's `weak_iv_conf_int`, which holds for that quantile alone.

        An unbounded end is infinite. Both ends are NaN where the confidence set is empty or does
        not exist. The default `statistic` is the one that `weak_iv_conf_int` uses.
        """
        return interval_frame(self._robust_sets(level, statistic, endog), self._index)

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
            The coefficient under test, or an expression as in `lincom` or `nlcom`. The default
            is all the endogenous coefficients, jointly.
        reps, seed
            The number of multiplier draws, and their seed.
        """
        hypothesis = options.choice(hypothesis, "hypothesis", get_args(ProcessHypothesis))
        self._check_enough_quantiles(hypothesis)
        endog, names = self._facts.endog, self._names
        quantity = (
            read_combinations(endog, names) if param is None and endog else self._quantity(param)
        )
        joint = self._state.under_null(quantity, hypothesis)
        null = _NULLS[hypothesis].format(listing(quantity.labels))
        title = f"Kolmogorov-Smirnov test over {len(self._identified_taus)} quantiles"
        if self._facts.is_unconditional:
            title += ", for unconditional effects"
            null = null.replace("plain quantile regression", "the fit that takes it as exogenous")
        if hypothesis == "exogeneity":
            spec, _, fits = self._state.cache.require_data()
            notes = exogeneity_test_notes(identified_fits(fits)[0], spec.labels)
            title += "".join(f"\nNote: {note}" for note in notes)
        return sup_test(joint, reps, seed, null, title, hypothesis == "dominance")

    @cached_property
    def first_stage_f(self) -> pd.Series:
        """The first-stage F at each quantile, as `first_stage.f_statistic` gives it."""
        values = [stage.f_statistic for stage in self._state.stages("window")]
        return pd.Series(values, self._index, name="first_stage_f")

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
        stages = self._state.stages(density)
        name = options.one_of(instrument, self._facts.instruments, "instrument")
        endog = self._facts.named_endog(endog)
        joint = self._state.stage_path(name, endog, density)
        frame = band(joint, level, reps, seed, self._identified_taus).reindex(self._index)
        equations = [stage.equations[endog] for stage in stages]
        return frame.assign(estimate=[each.frame().at[name, "estimate"] for each in equations])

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
        facts, stages = self._facts, self._state.stages(density)
        hypothesis = options.choice(hypothesis, "hypothesis", get_args(FirstStageHypothesis))
        self._check_enough_quantiles(hypothesis)
        if instrument is None:
            instrument = options.one_of(None, list(facts.terms), "instrument")
        columns, endog = facts.named_instruments(instrument), facts.named_endog(endog)
        title = f"First-stage sup test over {len(self._identified_taus)} quantiles"
        if hypothesis == "irrelevant" and stages[0].rejects_too_often(len(columns)):
            title += f"\nNote: {USE_ROBUST}"
        names = instrument if isinstance(instrument, str) else listing(instrument)
        claim = "zero" if hypothesis == "irrelevant" else "the same"
        null = f"The first-stage coefficient of {names} is {claim} at every quantile"
        joint = stage_path(stages, columns, endog, centred=hypothesis == "constant")
        return sup_test(joint, reps, seed, null, title)

    @options.known_keywords
    def plot(
        self,
        param: str | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
        robust: bool = False,
        color: Any = None,
        label: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Axes:
        """Plot a coefficient or an expression across tau against 2SLS, with its intervals.

        Parameters
        ----------
        param : str, optional
            A coefficient, or an expression as in `lincom` or `nlcom`.
        ax : Axes, optional
            Plots that share axes share a legend, and each takes the next colour.
        level, uniform
            The level of the shaded band, and whether it holds at all the quantiles at once.
        robust : bool
            Add a bar for each weak-IV-robust confidence interval. An arrow marks an unbounded end.
        color, label
            The curve's colour, and its name in the legend.
        labels : mapping, optional
            What to print for each name.
        """
        from .plots import Look, plot_effect

        if ax is None and hasattr(param, "plot"):
            param, ax = None, param  # type: ignore[assignment]
        quantity = self._quantity(param)
        curve = self._curve(param, level, uniform).drop(columns="pvalue")
        curve["has_warning"] = [bool(fit.warnings()) for fit in self._checked_fits()]
        if options.flag(robust, "robust"):
            if quantity.labels[0] not in self._facts.endog:
                raise OptionError(
                    "Only an endogenous regressor has a weak-IV-robust confidence interval to plot."
                )
            curve["robust"] = self._robust_sets(level, None, quantity.labels[0])
        look = Look(level, uniform, color, label, checked_labels(labels))
        mean = self._state.least_squares
        value = mean.coefficients.of(quantity).values.item()
        return plot_effect(ax, curve, quantity.labels[0], value, self._facts, look)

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
        color: Any = None,
        label: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Axes:
        """Plot the instruments' first-stage coefficients across tau against those of 2SLS.

        The other arguments are those of `plot`. `color` may also list one for each instrument.
        """
        from .plots import Look, first_stage_curve, plot_first_stage

        if ax is None and hasattr(instruments, "plot"):
            instruments, ax = None, instruments  # type: ignore[assignment]
        fits, stages, curves = self._state.fits, self._state.stages(density), {}
        names, endog = self._facts.named_instruments(instruments), self._facts.named_endog(endog)
        for name in names:
            curves[name] = curve = first_stage_curve(fits, stages, endog, name, level)
            if uniform:
                ends = self.first_stage_band(name, level, endog=endog, density=density)
                curves[name] = curve.assign(**ends).drop(columns="significant")
        mean = self._state.least_squares.stage()
        look = Look(level, uniform, color, label, checked_labels(labels))
        means = mean.equations[endog].frame()["estimate"]
        return plot_first_stage(ax, curves, endog, means, self._facts, look)

    @options.known_keywords
    def plot_distributions(
        self,
        values: Sequence[float] | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        color: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Axes:
        """Plot the outcome's distribution if everyone had each of the `values` of the regressor.

        It needs unconditional effects of one regressor. For a binary treatment the default is the
        distribution without and with it. Otherwise give `values` in the units of the regressor's
        column, so in logs for ``log(d)``. Quantiles that cross are sorted, as `predict` does with
        ``rearrange=True``. The other arguments are those of `plot`.
        """
        from .plots import Look, plot_distributions

        facts = self._facts
        if not facts.is_unconditional or len(facts.endog) > 1:
            raise OptionError(
                "plot_distributions needs the unconditional effects of one regressor. Build the "
                "model with unconditional=True. For several regressors, plot the result of predict."
            )
        if values is None:
            data = self._state.cache.data
            if data is None or not np.isin(data.spec.endog, (0, 1)).all():
                raise OptionError(
                    f"Give the values of {facts.endog[0]} to plot, as plot_distributions([a, b]). "
                    "Only a binary treatment in a fit with its data has a default."
                )
            values = (0, 1)
        curves, has_warning = {}, [bool(fit.warnings()) for fit in self._checked_fits()]
        for value in options.floats(values, "values").ravel().tolist():
            quantile = Linear(np.array([[1, value]]), np.zeros(1), [f"{value:g}"])
            rows = [fit.coefficients.of(quantile).frame(level) for fit in self._state.fits]
            curve = pd.concat(rows)[["estimate", "lower", "upper"]]
            curve = pd.DataFrame(np.sort(curve, axis=0), self._index, curve.columns)
            curves[value] = curve.assign(has_warning=has_warning)
        look = Look(level, colour=color, labels=checked_labels(labels))
        return plot_distributions(ax, curves, facts, look)

    @property
    def summary(self) -> Summary:
        """The effects of interest by quantile, as a table that prints in any format."""
        prepare_summaries(self._state.fits)
        return process_summary(self._state.fits)

    def _checked_fits(self) -> Sequence[FitState]:
        """The fits, once their notes are known. Finding those may take long."""
        self._state.each(lambda fit: fit.notes, "Checks")
        return self._state.fits

    def _with_warnings(self, frame: pd.DataFrame) -> pd.DataFrame:
        return with_warnings(frame, self._checked_fits())

    def _curve(self, param: str | None, level: float, uniform: bool) -> pd.DataFrame:
        quantity = self._quantity(param)
        rows = [quantity_frame(fit, quantity, level) for fit in self._state.fits]
        frame = pd.concat(rows).set_axis(self._index)
        return frame.assign(**self.conf_band(level, param=param)) if uniform else frame

    def _joint_cov(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of weighted sums of the coefficients at the identified quantiles."""
        fits = [fit.coefficients for fit in self._state.fits if fit.has_std_errors]
        distributions = [each.distribution for each in fits]
        joint = JointDistribution(
            list(self._identified_taus), distributions, self._state.joint_covariance
        )
        return joint.cov(fits[0].combination, weights)

    def _robust_sets(
        self, level: float, statistic: str | None, endog: str | None
    ) -> list[ConfidenceSet | None]:
        facts = self._facts
        facts.require_instruments("weak-IV-robust inference")
        level = options.fraction(level, "level")
        column = facts.endog.index(facts.named_endog(endog))
        choice = shown_choice(len(facts.instruments), len(facts.endog), level, column)
        if statistic is not None:
            statistic = options.choice(statistic, "statistic", get_args(RobustStatistic))
            choice = choice._replace(statistic=statistic)
        return self._state.each(
            lambda fit: fit.robust_set(choice) if fit.has_std_errors else None,
            "Weak-IV-robust intervals",
        )

    def _check_enough_quantiles(self, hypothesis: str) -> None:
        if (
            len(identified_fits(self._state.cache.require_data().fitted)) < 2
            and hypothesis == "constant"
        ):
            raise OptionError(
                "The test of a constant effect compares several quantiles. Fit at least two."
            )

    def _quantity(self, param: str | None) -> Quantity:
        """A coefficient or an expression; by default, the coefficient of interest."""
        if param is None:
            slopes = [each for each in self._facts.controls if each != "Intercept"]
            param = options.one_of(None, self._facts.endog or slopes or ["Intercept"], "param")
        return read_quantity(param, self._names)


def process_state(process: IVQRProcess) -> ProcessState:
    return process._state  # noqa: SLF001
