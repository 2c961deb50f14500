"""Take the snapshots that tables, plots and the explorer read."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..diagnostics.checks import first_stage_notes
from ..estimation.two_stage import two_stage_least_squares
from ..formula.combinations import least_squares_coefficients
from ..formula.specification import Specification
from ..inference.first_stage import FirstStage
from ..inference.groups import Combination, GroupFits
from ..report.confidence_set import ConfidenceSet
from ..report.snapshot import Estimates, ModelFacts, Snapshot, StageEquation, StageSnapshot
from ..sampling.laws import CHI_SQUARE
from ..sampling.scheme import Sampling
from .record import Record


def fit_snapshot(
    record: Record,
    first_stage: StageSnapshot | None = None,
    robust_set: ConfidenceSet | None = None,
) -> Snapshot:
    spec, fit, uncertainty = record.spec, record.fit, record.uncertainty
    has_strength = fit.problem.nendog and fit.is_resolved
    return Snapshot(
        model=_model_facts(spec, fit.sampling),
        estimator=estimator_name(record),
        tau=fit.tau,
        informative=fit.problem.nobs * fit.problem.is_identified,
        estimates=record.estimates(record.coefficients, spec.all_names),
        cov=uncertainty.slope_cov(np.eye(len(fit.estimate.params))[spec.nhidden :]),
        cov_type=record.plan.cov_type,
        tuning=uncertainty.tuning | fit.estimate.tuning,
        strength=fit.strength if has_strength else np.nan,
        notes=record.notes,
        first_stage=first_stage,
        robust_set=robust_set,
    )


def summary_snapshot(record: Record, first_stage: StageSnapshot | None = None) -> Snapshot:
    """With the robust set, if there is one endogenous regressor."""
    robust_set = record.shown_set() if record.fit.problem.nendog == 1 else None
    return fit_snapshot(record, first_stage, robust_set)


def estimator_name(record: Record) -> str:
    model = "IVQR" if record.spec.endog_names else "QR"
    return record.fit.estimate.title.format(f"{model}({record.tau:g})")


def mean_snapshot(
    spec: Specification, sampling: Sampling, first_stage: StageSnapshot | None = None
) -> Snapshot:
    """2SLS, with linearmodels' errors and normal p-values."""
    problem = spec.problem
    params, influence = two_stage_least_squares(problem)
    cov, shown = influence.cov(sampling), slice(spec.nhidden, None)
    named, groups = least_squares_coefficients(
        spec, spec.endog, problem.weights, problem.outcome, influence.scores
    )
    return Snapshot(
        model=_model_facts(spec, sampling),
        estimator="2SLS" if problem.nendog else "OLS",
        tau=np.nan,
        informative=problem.nobs,
        estimates=Estimates(spec.all_names, *named.estimates(params, cov, groups), CHI_SQUARE),
        cov=cov[shown, shown],
        cov_type=sampling.name,
        tuning={},
        strength=np.nan,
        notes=spec.notes,
        first_stage=first_stage,
    )


def stage_snapshot(
    spec: Specification,
    stage: FirstStage,
    terms: Mapping[str, np.ndarray] | None = None,
    endog: str | None = None,
) -> StageSnapshot:
    """It tests the `terms`, by default each instrument, for one `endog` or for all."""
    if terms is None:
        terms = dict(zip(spec.instrument_names, spec.instrument_positions()[:, None], strict=True))
    equations = {}
    for column, name in enumerate(spec.endog_names):
        if endog in (None, name):
            tests = {term: stage.trusted_test(at, column) for term, at in terms.items()}
            equations[name] = StageEquation(stage_estimates(spec, stage, column), tests)
    return StageSnapshot(
        model=_model_facts(spec, stage.sampling),
        tau=stage.tau,
        density=stage.density,
        bandwidth=stage.bandwidth,
        cap=stage.cap,
        effective_nobs=stage.effective_nobs,
        crossing_share=stage.crossing_share,
        equations=equations,
        notes=tuple(first_stage_notes(stage, spec.labels)),
    )


def stage_estimates(spec: Specification, stage: FirstStage, column: int) -> Estimates:
    """NaN for what the rows with weight cannot tell."""
    named, groups = stage_coefficients(spec, stage, column)
    params = np.where(stage.supported, stage.params[:, column], 0)
    values, errors = named.estimates(params, stage.covs[column], groups)
    is_unknown = named.slopes[:, ~stage.supported].any(axis=1)
    values[is_unknown] = errors[is_unknown] = np.nan
    is_exact = ~named.slopes[:, ~stage.is_exact[:, column]].any(axis=1)
    errors[is_exact & (named.group_variances(groups) == 0)] = np.nan
    return Estimates(spec.control_names + spec.instrument_names, values, errors, stage.law)


def stage_coefficients(
    spec: Specification, stage: FirstStage, column: int
) -> tuple[Combination, GroupFits]:
    weights, endog = stage.weights * stage.problem.weights, stage.problem.endog[:, column]
    resids = stage.regression.resids[:, column]
    return least_squares_coefficients(spec, spec.instruments, weights, endog, resids)


def _model_facts(spec: Specification, sampling: Sampling) -> ModelFacts:
    return ModelFacts(
        outcome=spec.outcome_name,
        controls=spec.exog.columns.tolist(),
        endog=spec.endog_names,
        instruments=spec.instrument_names,
        absorbed=spec.effect_levels,
        nobs=spec.problem.nobs,
        is_weighted=spec.weights is not None,
        cluster_counts=sampling.cluster_counts,
        ncensored=spec.ncensored,
    )
