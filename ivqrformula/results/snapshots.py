"""Take the snapshots that tables, plots, files and the explorer read."""

from __future__ import annotations

import numpy as np

from ..estimation.smoothed import two_stage_least_squares
from ..formula.specification import Specification
from ..inference.distribution import Combination, Distribution, GroupFits, Normal, symmetric
from ..inference.first_stage import FirstStage, r_squareds
from ..inference.fit import Uncertainty
from ..notes import first_stage_notes, weakness_notes
from ..sampling.reference import CHI_SQUARE, Reference
from ..sampling.schemes import Sampling
from .estimates import (
    Coefficients,
    Estimates,
    ModelFacts,
    Snapshot,
    StageDetails,
    StageEquation,
    StageSnapshot,
)
from .predictions import coefficients, least_squares_coefficients


def basic_snapshot(spec: Specification, uncertainty: Uncertainty, cov_type: str) -> Snapshot:
    """Without the notes and the strength."""
    fit, named = uncertainty.fit, coefficients(spec)
    model = "IVQR" if spec.endog_names else "QR"
    return Snapshot(
        model=_model_facts(spec, fit.sampling),
        estimator=fit.estimate.title.format(f"{model}({fit.tau:g})"),
        tau=fit.tau,
        informative=fit.problem.nobs * fit.problem.is_identified,
        coefficients=_coefficients(
            spec, named, uncertainty.distribution(named), fit.sampling.reference
        ),
        cov_type=cov_type,
        tuning=uncertainty.tuning | fit.estimate.tuning,
        is_resolved=fit.is_resolved,
    )


def mean_snapshot(spec: Specification, sampling: Sampling) -> Snapshot:
    """2SLS, with linearmodels' errors and normal p-values."""
    problem = spec.problem
    params, influence = two_stage_least_squares(problem)
    named, groups = least_squares_coefficients(
        spec, spec.endog, problem.weights, problem.outcome, influence.scores, sampling
    )
    spread, nothing_lost = Normal(influence.cov(sampling)), np.zeros((len(params), 0))
    distribution = Distribution(params, spread, groups, nothing_lost)
    return Snapshot(
        model=_model_facts(spec, sampling),
        estimator="2SLS" if problem.nendog else "OLS",
        tau=np.nan,
        informative=problem.nobs,
        coefficients=_coefficients(spec, named, distribution, CHI_SQUARE),
        cov_type=sampling.name,
        tuning={},
        notes=spec.notes,
    )


def named_places(named: Combination) -> np.ndarray:
    """The params that the names rest on. The others stand for smaller sets of absorbed effects."""
    return np.flatnonzero(named.slopes.any(axis=0))


def _coefficients(
    spec: Specification, named: Combination, distribution: Distribution, reference: Reference
) -> Coefficients:
    places = named_places(named)
    named = named._replace(slopes=np.ascontiguousarray(named.slopes[:, places]))
    return Coefficients(spec.all_names, named, distribution.take(places), reference)


def stage_snapshot(spec: Specification, stage: FirstStage) -> StageSnapshot:
    k = spec.problem.nexog
    equations = {
        name: StageEquation(_stage_estimates(spec, stage, at), symmetric(stage.covs[at][k:, k:]))
        for at, name in enumerate(spec.endog_names)
    }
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
        f_statistic=stage.f_statistic,
        weakness=() if np.isnan(stage.tau) else tuple(weakness_notes(stage, spec.labels)),
        allows_for_effect=stage.allows_for_effect,
    )


def stage_details(spec: Specification, stage: FirstStage) -> StageDetails:
    problem, gap = spec.problem, 0 if stage.problem.is_identified else np.nan
    weights = np.array([stage.selection.padded(stage.weights) + gap, np.ones(problem.nobs)])
    weights *= problem.weights
    totals = [weights @ each.to_numpy() for each in (spec.endog, spec.exog)]
    return StageDetails(
        r_squareds(stage.problem, stage.weights, stage.regression) + gap,
        np.hstack(totals).T / weights.sum(axis=1),
    )


def _stage_estimates(spec: Specification, stage: FirstStage, column: int) -> Estimates:
    """NaN for what the rows with weight cannot tell."""
    named, groups = stage_coefficients(spec, stage, column)
    params = np.where(stage.supported, stage.params[:, column], 0)
    values, errors = named.estimates(params, stage.covs[column], groups)
    is_unknown = named.slopes[:, ~stage.supported].any(axis=1)
    values[is_unknown] = errors[is_unknown] = np.nan
    is_exact = ~named.slopes[:, ~stage.is_exact[:, column]].any(axis=1)
    errors[is_exact & (named.group_variances(groups) == 0)] = np.nan
    return Estimates(spec.control_names + spec.instrument_names, values, errors, stage.reference)


def stage_coefficients(
    spec: Specification, stage: FirstStage, column: int
) -> tuple[Combination, GroupFits]:
    weights, endog = stage.weights * stage.problem.weights, stage.problem.endog[:, column]
    resids = stage.regression.resids[:, column]
    return least_squares_coefficients(
        spec, spec.instruments, weights, endog, resids, stage.sampling
    )


def _model_facts(spec: Specification, sampling: Sampling) -> ModelFacts:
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
        df_model=problem.design.rank - problem.ninstr + problem.nendog,
        is_weighted=spec.weights is not None,
        cluster_counts=tuple(way.count for way in sampling.ways),
        ncensored=spec.ncensored,
    )
