"""The state behind a result: its numbers, and the data if it still has them.

There is one state for a first stage, one for a fit and one for a process. Each holds its cheap
numbers as fields, and keeps the costly ones in a `Cache`, which computes them from the data on
first use. A loaded result is the same state with a full cache and no data. Every summary, frame,
table, plot and file is made from these states, so they all show the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, get_args

import numpy as np
from typing_extensions import NamedTuple

from .. import notes, options
from ..errors import EstimationError, OptionError, listing
from ..estimation.censoring import fit_within_bounds
from ..estimation.estimator import Influence
from ..estimation.inverse import SearchedEstimate
from ..estimation.smoothed import two_stage_least_squares
from ..fit_options import FitPlan
from ..formula.specification import Specification
from ..inference import first_stage
from ..inference.bootstrap import bootstrapped
from ..inference.density import DEFAULT_CAP, sparsity_weights
from ..inference.distribution import (
    Combination,
    Covariance,
    Distribution,
    GroupFits,
    Normal,
    symmetric,
)
from ..inference.first_stage import FirstStage
from ..inference.fit import Fit, joint_covariance
from ..inference.process import JointEstimates, first_stage_process, under_null
from ..inference.robust_sets import RobustSet, SetChoice, robust_set, shown_choice
from ..notes import Note
from ..options import DensityName
from ..parallel import Progress, in_jobs, in_threads, limited, showing_progress
from ..sampling.reference import CHI_SQUARE, Reference, TestStatistic
from ..sampling.schemes import Sampling
from .estimates import (
    Coefficients,
    ConfidenceSet,
    Estimates,
    ModelFacts,
    Objective,
    StageDetails,
    StageEquation,
    tangent,
)
from .predictions import coefficients, least_squares_coefficients
from .restrictions import Linear, Quantity

Found = TypeVar("Found")
Fitted = TypeVar("Fitted")
NOT_CORRECTED = "Unlike the estimate, this result does not have the split-panel bias correction."


class Data(NamedTuple, Generic[Fitted]):
    """A model's data, the options of its fit, and what was fitted."""

    spec: Specification
    plan: FitPlan
    fitted: Fitted


class Cache(dict[Hashable, Any], Generic[Fitted]):
    """Costly numbers by key, with the data to compute more of them if there are any."""

    def __init__(self, known: Mapping[Any, Any] = {}, data: Data[Fitted] | None = None) -> None:
        super().__init__(known)
        self.data = data

    def require_data(self, what: str = "This") -> Data[Fitted]:
        if self.data is None:
            raise needs_data(what)
        return self.data

    def find(self, key: Hashable, what: str, compute: Callable[[Data[Fitted]], Found]) -> Found:
        """`what` names the number, for the progress bar and for the error without data."""
        if key not in self:
            data = self.require_data(what)
            with working(data.plan, what):
                self.setdefault(key, compute(data))  # Another thread may have got there first.
        return self[key]


def needs_data(what: str) -> OptionError:
    return OptionError(
        f"{what} needs the data, and a saved result holds none. Fit the model again."
    )


@contextmanager
def working(plan: FitPlan, label: str, total: int | None = None) -> Iterator[Progress]:
    """Work in this block uses the threads that the fit was allowed, and shows its progress."""
    shown = label if plan.progress else None
    with limited(single_threaded=plan.n_jobs == 1), showing_progress(shown, total) as bar:
        yield bar


# --------------------------------------------------------------------------------------------------
# A first stage.


@dataclass(frozen=True, eq=False)
class StageState:
    model: ModelFacts
    tau: float  # NaN for least squares.
    density: str
    equations: Mapping[str, StageEquation]
    f_statistic: float
    cache: Cache[FirstStage]
    bandwidth: float | None = None
    cap: float | None = None
    effective_nobs: float = np.nan
    crossing_share: float = 0.0
    notes: tuple[Note, ...] = ()
    weakness: tuple[Note, ...] = ()  # The warning that this F gives about the effect.
    allows_for_effect: bool = False  # Whether the covariance allows for the estimated effect.

    @property
    def details(self) -> StageDetails:
        return self.cache.find("details", "The first stage's diagnostics", _stage_details)

    def robust_test(self, instruments: Sequence[str], endog: str) -> TestStatistic:
        def compute(data: Data[FirstStage]) -> TestStatistic:
            positions = data.spec.instrument_positions(instruments)
            return data.fitted.robust_test(positions, self.model.endog.index(endog))

        what = f"The identification-robust test of {listing(instruments)}"
        return self.cache.find(("robust test", endog, *instruments), what, compute)

    def rejects_too_often(self, tested: int) -> bool:
        """Whether a test of that many instruments needs others to identify the model."""
        is_safe = self.allows_for_effect or self.density == "given"
        return not is_safe and self.model.lacks_instruments(tested)


def stage_state(spec: Specification, plan: FitPlan, stage: FirstStage) -> StageState:
    k, equations = spec.problem.nexog, {}
    for at, name in enumerate(spec.endog_names):
        instrument_cov = symmetric(stage.covs[at][k:, k:])
        equations[name] = StageEquation(_stage_estimates(spec, stage, at), instrument_cov)
    return StageState(
        model=model_facts(spec, stage.sampling),
        tau=stage.tau,
        density=stage.density,
        bandwidth=stage.bandwidth,
        cap=stage.cap,
        effective_nobs=stage.effective_nobs,
        crossing_share=stage.crossing_share,
        equations=equations,
        notes=tuple(notes.first_stage_notes(stage, spec.labels)),
        f_statistic=stage.f_statistic,
        weakness=() if np.isnan(stage.tau) else tuple(notes.weakness_notes(stage, spec.labels)),
        allows_for_effect=stage.allows_for_effect,
        cache=Cache(data=Data(spec, plan, stage)),
    )


def missing_stage(fit: FitState, density: str) -> StageState:
    """A first stage that does not exist. Every number in it is NaN."""
    model, names, count = fit.model, fit.stage_names, len(fit.model.instruments)
    gaps, no_test = np.full(len(names), np.nan), TestStatistic(np.nan, count)
    estimates = Estimates(names, gaps, gaps, CHI_SQUARE)
    equation = StageEquation(estimates, np.full((count, count), np.nan))
    known: dict[Any, Any] = {
        ("robust test", endog, *model.instruments): no_test for endog in model.endog
    }
    known["details"] = StageDetails(
        np.full((3, len(model.endog)), np.nan),
        np.full((len(model.endog + model.controls), 2), np.nan),
    )
    equations = dict.fromkeys(model.endog, equation)
    stage = StageState(model, fit.tau, density, equations, np.nan, Cache(known))
    return replace(stage, effective_nobs=0.0, notes=fit.sample_notes)


def stage_coefficients(
    spec: Specification, stage: FirstStage, column: int
) -> tuple[Combination, GroupFits]:
    """Each named coefficient of one regressor's first stage, in terms of what was estimated."""
    weights, endog = stage.weights * stage.problem.weights, stage.problem.endog[:, column]
    resids = stage.regression.resids[:, column]
    return least_squares_coefficients(
        spec, spec.instruments, weights, endog, resids, stage.sampling
    )


def _stage_estimates(spec: Specification, stage: FirstStage, column: int) -> Estimates:
    """NaN for what the observations with weight cannot identify."""
    named, groups = stage_coefficients(spec, stage, column)
    params = np.where(stage.supported, stage.params[:, column], 0)
    values, errors = named.estimates(params, stage.covs[column], groups)
    is_unknown = named.slopes[:, ~stage.supported].any(axis=1)
    values[is_unknown] = errors[is_unknown] = np.nan
    is_exact = ~named.slopes[:, ~stage.is_exact[:, column]].any(axis=1)
    errors[is_exact & (named.group_variances(groups) == 0)] = np.nan
    return Estimates(spec.control_names + spec.instrument_names, values, errors, stage.reference)


def _stage_details(data: Data[FirstStage]) -> StageDetails:
    spec, _, stage = data
    gap = 0 if stage.problem.is_identified else np.nan
    weights = np.array([stage.selection.padded(stage.weights) + gap, np.ones(spec.problem.nobs)])
    weights *= spec.problem.weights
    totals = [weights @ each.to_numpy() for each in (spec.endog, spec.exog)]
    return StageDetails(
        first_stage.r_squareds(stage.problem, stage.weights, stage.regression) + gap,
        np.hstack(totals).T / weights.sum(axis=1),
    )


# --------------------------------------------------------------------------------------------------
# A fit at one quantile, or by least squares.


@dataclass(frozen=True, eq=False)
class FitState:
    model: ModelFacts
    estimator: str
    tau: float  # NaN for least squares.
    informative: int  # The observations used: all of them, unless the outcome is censored.
    coefficients: Coefficients
    cov_type: str
    cache: Cache[Fit]
    tuning: Mapping[str, float] = field(default_factory=dict)  # A bandwidth, or bootstrap draws.
    has_std_errors: bool = True  # False if the quantile is not identified. A note says why.
    sample_notes: tuple[Note, ...] = ()  # Those that bear on both stages.
    objective: Objective | None = None

    @property
    def estimates(self) -> Estimates:
        return self.coefficients.estimates

    @property
    def is_quantile(self) -> bool:
        return not np.isnan(self.tau)

    @property
    def stage_names(self) -> list[str]:
        """The coefficients of a first stage: the controls, and then the instruments."""
        return self.coefficients.names[: -len(self.model.endog)] + self.model.instruments

    @property
    def cov_name(self) -> str:
        """What outputs call the standard errors."""
        return self.model.covariance or self.cov_type

    @property
    def is_bias_corrected(self) -> bool:
        return self.estimator.endswith("split-panel")

    @property
    def why_unidentified(self) -> str:
        """The note that says why a fit has no standard errors."""
        return self.sample_notes[0]

    @property
    def notes(self) -> tuple[Note, ...]:
        def compute(data: Data[Fit]) -> tuple[Note, ...]:
            own = notes.fit_notes(data.fitted, data.spec.labels)
            return (*data.spec.notes, *self.sample_notes, *own)

        return self.cache.find("notes", "The notes", compute)

    def notes_beside(self, stage: StageState | None) -> tuple[Note, ...]:
        """The notes, with the warning on weak instruments from the first stage that is shown."""
        others = tuple(note for note in self.notes if note.code != notes.weak.code)
        if stage is None or not self.is_quantile or set(self.notes) == {*others, *stage.weakness}:
            return self.notes
        return (*others, *stage.weakness)

    def warnings(self, stage: StageState | None = None) -> list[Note]:
        """The warnings about the estimates."""
        return [note for note in self.notes_beside(stage) if note.is_doubt]

    def stage_warnings(self, stage: StageState) -> list[Note]:
        """The warnings about a first stage. Those about the sample apply to both stages."""
        own = [note for note in stage.notes if note.is_doubt]
        return list(dict.fromkeys([*self.sample_notes, *own]))

    @property
    def f_statistic(self) -> float:
        """The F statistic of the default first stage, or NaN if there is no first stage."""

        def compute(data: Data[Fit]) -> float:
            stage = first_stage.first_stage_if_any(data.fitted)
            return stage.f_statistic if stage else np.nan

        return self.cache.find("F", "The first stage", compute)

    @property
    def warnings_about_f(self) -> list[Note]:
        """The default first stage's own warnings, for outputs that show its F but not the stage."""
        if not (self.is_quantile and np.isfinite(self.f_statistic)):
            return []
        return [note for note in self.stage().notes if note.is_doubt]

    def stage(self, density: str = "window") -> StageState:
        """The first stage with those weights at their default settings."""
        what = f"The first stage with {density} weights"
        return self.cache.find(("stage", density), what, lambda _: self.custom_stage(density))

    def custom_stage(
        self,
        density: str,
        bandwidth: float | None = None,
        cap: float | None = DEFAULT_CAP,
        adjust: bool = True,
    ) -> StageState:
        spec, plan, fit = self.cache.require_data()
        with working(plan, "The first stage"):
            if density == "sparsity":
                weights = self.cache.find(
                    ("sparsity", bandwidth),
                    "Sparsity weights",
                    lambda _: sparsity_weights(fit.problem, fit.estimate, bandwidth),
                )
                stage = first_stage.sparsity_stage(fit, weights, cap, adjust)
            elif (density, bandwidth, adjust) == ("window", None, True):
                stage = first_stage.default_stage(fit)
            else:
                stage = first_stage.local_stage(fit, density, bandwidth, adjust)
        return stage_state(spec, plan, stage)

    def least_squares(self, instrumented: bool = True) -> FitState:
        """2SLS on the same sample and with the same options, or else OLS."""
        is_ols = bool(self.model.endog) and not instrumented
        name = "OLS" if is_ols else "Least squares"
        return self.cache.find(name, name, lambda data: least_squares_state(*data[:2], is_ols))

    @property
    def has_robust_set(self) -> bool:
        count = len(self.model.instruments)
        is_testable = count > 0 and self.coefficients.reference.can_test(count)
        return is_testable and self.is_quantile and self.has_std_errors

    def robust_curve(self, choice: SetChoice) -> RobustSet:
        """A weak-IV-robust confidence set, with the test statistic at each trial value."""
        if len(self.model.endog) > 1 and choice.statistic != "score":
            raise OptionError(
                "With several endogenous regressors, the confidence set for one coefficient needs "
                "statistic='score'. robust_test() takes any statistic, and tests all the "
                "endogenous coefficients jointly."
            )
        if not self.has_std_errors:
            raise EstimationError(self.why_unidentified)
        if self.cache.data is None:
            self.coefficients.reference.require(len(self.model.instruments))
        what = "A weak-IV-robust confidence set with these options"
        return self.cache.find(choice, what, lambda data: robust_set(data.fitted, choice))

    def robust_set(self, choice: SetChoice) -> ConfidenceSet:
        others = [name for at, name in enumerate(self.model.endog) if at != choice.column]
        claim = "assumes that the instruments strongly identify"
        if choice.projected:
            claim = "holds however weakly the instruments identify"
        assumptions = [f"This result {claim} the effect of {listing(others)}."] if others else []
        assumptions += [NOT_CORRECTED] if self.is_bias_corrected else []
        intervals = list(self.robust_curve(choice).intervals)
        return ConfidenceSet(intervals, choice.level, choice.statistic, " ".join(assumptions))

    def shown_set(self, level: float = 0.95, column: int = 0) -> ConfidenceSet | None:
        """The set behind the weak-IV-robust interval that every output shows, if there is one."""
        if not self.has_robust_set:
            return None
        model = self.model
        return self.robust_set(
            shown_choice(len(model.instruments), len(model.endog), level, column)
        )

    @property
    def summary_set(self) -> ConfidenceSet | None:
        """The set for summaries and tables. With several endogenous regressors it is too slow."""
        return self.shown_set() if len(self.model.endog) == 1 else None


def for_each(
    fits: Sequence[FitState], function: Callable[[FitState], Found], label: str
) -> list[Found]:
    """The function of every fit, on two threads and under one progress bar."""
    plans = [fit.cache.data.plan for fit in fits if fit.cache.data is not None]
    if not plans:
        return list(map(function, fits))
    with working(plans[0], label, len(fits)) as bar:
        return in_threads(function, fits, bar.advance)


def prepare_summaries(fits: Sequence[FitState]) -> None:
    """Compute the costly numbers that summaries and tables show."""
    distinct = list(dict.fromkeys(fits))
    for_each(
        distinct, lambda fit: (fit.notes, fit.summary_set), "First stages and weak-IV intervals"
    )


def fit_states(spec: Specification, taus: Sequence[float], plan: FitPlan) -> list[FitState]:
    """Estimate the model at each quantile."""
    label = ("Quantiles" if len(taus) > 1 else "Fitting") if plan.progress else None
    tasks = [(plan.estimator, spec.problem, spec.bounds, tau) for tau in taus]
    fits = [
        Fit(selection.problem(spec.problem), estimate, plan.sampling, plan.density, selection)
        for estimate, selection in in_jobs(fit_within_bounds, tasks, plan.n_jobs, label)
    ]
    if plan.resampling is not None:
        fits = bootstrapped(fits, plan.resampling)
    with working(plan, "Standard errors"):
        return [fit_state(spec, plan, fit) for fit in fits]


def fit_state(spec: Specification, plan: FitPlan, fit: Fit) -> FitState:
    named, searched, objective = coefficients(spec), fit.estimate.uncorrected, None
    if isinstance(searched, SearchedEstimate):
        points = searched.trace.points
        objective = Objective(points.alphas, points.values, searched.estimator.grid is not None)
    draws: dict[str, float] = {"Bootstrap Draws": len(fit.draws.values)} if fit.draws else {}
    model = model_facts(spec, fit.sampling)
    return FitState(
        model=model,
        estimator=fit.estimate.title.format(f"{model.method}({fit.tau:g})"),
        tau=fit.tau,
        informative=fit.problem.nobs * fit.problem.is_identified,
        coefficients=_coefficients(spec, named, fit.distribution(named), fit.sampling.reference),
        cov_type=plan.cov_type,
        cache=Cache(data=Data(spec, plan, fit)),
        tuning=draws | fit.estimate.tuning,
        has_std_errors=fit.has_std_errors,
        sample_notes=tuple(notes.sample_notes(fit, spec.labels)),
        objective=objective,
    )


def least_squares_state(spec: Specification, plan: FitPlan, is_ols: bool = False) -> FitState:
    """2SLS or OLS, with linearmodels' standard errors and p-values."""
    problem, sampling = spec.problem.exogenous if is_ols else spec.problem, plan.sampling
    params, influence = two_stage_least_squares(problem)
    named, groups = least_squares_coefficients(
        spec, spec.endog, problem.weights, problem.outcome, influence.scores, sampling
    )
    if plan.cov_type == "unadjusted":  # These scores make the meat s² X'X.
        variance = problem.weights @ influence.scores**2 / problem.nobs
        influence = influence._replace(scores=np.sqrt(variance / problem.weights))
    influence = influence.with_first_step(problem, sampling)
    written = spec.as_written.problem
    df_resid = problem.nobs - written.df_model
    cov, reference = _least_squares_cov(influence, plan, df_resid)
    distribution = Distribution(params, Normal(cov), groups, np.zeros((len(params), 0)))
    known: dict[Hashable, Any] = {"F": np.nan}
    model = model_facts(spec, sampling)
    if is_ols:
        model = model._replace(is_instrumented=False)
    elif problem.nendog:
        mean = first_stage.mean_stage(problem, sampling)
        df_resid = problem.nobs - written.design.rank
        found = [_least_squares_cov(each, plan, df_resid) for each in mean.regression.influences]
        mean = replace(mean, all_covs=[cov for cov, _ in found], reference=found[0][1])
        stage = stage_state(spec, plan, mean)
        known |= {("stage", "window"): stage, "F": stage.f_statistic}
    known["notes"] = (*spec.notes, *notes.least_squares_notes(known["F"], model.cluster_counts))
    return FitState(
        model=model,
        estimator="2SLS" if model.instrumented else "OLS",
        tau=np.nan,
        informative=problem.nobs,
        coefficients=_coefficients(spec, named, distribution, reference),
        cov_type=sampling.name if plan.cov_type == "bootstrap" else plan.cov_type,
        cache=Cache(known),
    )


def _least_squares_cov(
    influence: Influence, plan: FitPlan, df_resid: int
) -> tuple[np.ndarray, Reference]:
    """The sandwich, with linearmodels' small-sample factors if it is to be debiased."""
    if not plan.debiased:
        return influence.cov(plan.sampling), CHI_SQUARE
    nobs = influence.design.nobs

    def scaled(way: Sampling) -> np.ndarray:
        count = way.ways[0].count if way.ways else nobs
        return influence.cov(way) * count / (count - 1) * (nobs - 1) / df_resid

    return plan.sampling.over_ways(scaled), Reference(df_resid + 1, is_unbiased=True)


def _named_places(named: Combination) -> np.ndarray:
    """The params that the names rest on. The others stand for smaller sets of absorbed effects."""
    return np.flatnonzero(named.slopes.any(axis=0))


def _coefficients(
    spec: Specification, named: Combination, distribution: Distribution, reference: Reference
) -> Coefficients:
    places = _named_places(named)
    named = named._replace(slopes=np.ascontiguousarray(named.slopes[:, places]))
    return Coefficients(spec.all_names, named, distribution.take(places), reference)


def model_facts(spec: Specification, sampling: Sampling) -> ModelFacts:
    problem = spec.problem
    return ModelFacts(
        formula=spec.source.formula,
        outcome=spec.outcome_name,
        controls=spec.exog.columns.tolist(),
        constant=spec.constant_name,
        endog=spec.endog_names,
        instruments=spec.instrument_names,
        terms=spec.instrument_terms,
        absorbed=spec.effect_levels,
        nobs=problem.nobs,
        df_model=problem.df_model,
        is_weighted=spec.weights is not None,
        cluster_counts=tuple(way.count for way in sampling.ways),
        ncensored=spec.ncensored,
        partialled_out=_partialled_out(spec),
        covariance=sampling.description,
        weights_name="" if spec.source.weights_name is None else str(spec.source.weights_name),
    )


def _partialled_out(spec: Specification) -> list[str] | None:
    if spec.conditional is None:
        return None
    return [name for name in spec.conditional.exog if name != spec.conditional.constant_name]


# --------------------------------------------------------------------------------------------------
# Fits at several quantiles.


@dataclass(frozen=True, eq=False)
class ProcessState:
    fits: Sequence[FitState]
    cache: Cache[list[Fit]]

    @classmethod
    def of(cls, fits: Sequence[FitState]) -> ProcessState:
        """The process of fits that have their data."""
        found = [fit.cache.require_data() for fit in fits]
        data = Data(found[0].spec, found[0].plan, [each.fitted for each in found])
        return cls(fits, Cache(data=data))

    def each(self, function: Callable[[FitState], Found], label: str) -> list[Found]:
        """The function of every fit, which may take long enough to show progress."""
        return for_each(self.fits, function, label)

    @property
    def least_squares(self) -> FitState:
        return self.fits[0].least_squares()

    @property
    def joint_covariance(self) -> Covariance:
        """The joint covariance of the params at all the identified quantiles, in order."""

        def compute(data: Data[list[Fit]]) -> Covariance:
            fits, named = identified_fits(data.fitted), coefficients(data.spec)
            rows = np.eye(named.slopes.shape[1])[_named_places(named)]
            return joint_covariance(fits, [rows] * len(fits)).take(np.arange(len(fits) * len(rows)))

        return self.cache.find("joint", "The joint covariance of so many estimates", compute)

    def stages(self, density: str) -> list[StageState]:
        self.fits[0].model.require_instruments("a first stage")
        density = options.choice(density, "density", get_args(DensityName))
        if density == "sparsity" and (data := self.cache.data) is not None:
            # Each needs two more fits, which are worth spreading over workers.
            lacking = [
                at for at, fit in enumerate(self.fits) if ("sparsity", None) not in fit.cache
            ]
            tasks = [(data.fitted[at].problem, data.fitted[at].estimate) for at in lacking]
            label = "First stages" if data.plan.progress else None
            found = in_jobs(sparsity_weights, tasks, data.plan.n_jobs, label)
            for at, weights in zip(lacking, found, strict=True):
                self.fits[at].cache["sparsity", None] = weights
        return self.each(lambda fit: fit.stage(density), "First stages")

    def effect_path(self, quantity: Quantity) -> JointEstimates:
        """One coefficient or expression across the quantiles, for a uniform band."""
        key: tuple[object, ...] = ("band", quantity.labels[0])
        if isinstance(quantity, Linear):
            key = ("band", *quantity.rows.ravel(), *quantity.constants)
        what = f"A uniform band for {quantity.labels[0]}"
        return self.cache.find(key, what, lambda _: self.under_null(quantity, "no_effect"))

    def under_null(self, quantity: Quantity, hypothesis: str) -> JointEstimates:
        spec, _, fits = self.cache.require_data()
        named = coefficients(spec)

        def checked_tangent(fit: Fit) -> tuple[np.ndarray, Combination]:
            with np.errstate(all="ignore"):
                values, combination = tangent(quantity, named, fit.distribution(named))
            if np.isfinite(values).all() and np.isfinite(combination.slopes).all():
                return values, combination
            cause = "Censoring" if spec.bounds.exist else "A division by zero, or a log or a root,"
            raise EstimationError(
                f"{cause} leaves {listing(quantity.labels)} without an estimate at tau = "
                f"{fit.tau:g}. Leave that quantile out."
            )

        return under_null(identified_fits(fits), checked_tangent, hypothesis)

    def stage_path(self, instrument: str, endog: str, density: str) -> JointEstimates:
        """One instrument's first-stage coefficient across the quantiles, for a uniform band."""
        key, what = ("first-stage band", endog, instrument, density), "This uniform band"
        return self.cache.find(
            key, what, lambda _: stage_path(self.stages(density), [instrument], endog)
        )


def identified_fits(fits: Sequence[Fit]) -> list[Fit]:
    """The fits at the identified quantiles. Uniform bands and tests cover only these."""
    found = [fit for fit in fits if fit.has_std_errors]
    if not found:
        raise EstimationError(notes.why_unidentified(fits[0].problem))
    return found


def stage_path(
    states: Sequence[StageState], instruments: Sequence[str], endog: str, centred: bool = False
) -> JointEstimates:
    """The instruments' first-stage coefficients, less their mean over tau if `centred`."""
    found = [state.cache.require_data() for state in states]
    spec, stages = found[0].spec, [each.fitted for each in found if each.fitted.has_std_errors]
    if not stages:
        raise EstimationError(notes.why_unidentified(found[0].fitted.problem))
    positions, column = spec.instrument_positions(instruments), spec.endog_names.index(endog)
    unknown = [
        stage.tau
        for stage in stages
        if stage.fitted_exactly[column] or np.isnan(stage.params[positions, column]).any()
    ]
    if unknown:
        raise EstimationError(
            f"At tau = {listing(unknown)}, the observations with positive weight give no standard "
            f"error for the first-stage coefficient of {listing(instruments)}. Leave those "
            "quantiles out."
        )
    return first_stage_process(stages, positions, column, centred)
