"""Which checks run, in the order that their notes are printed."""

from __future__ import annotations

from ..inference.first_stage import FirstStage, first_stage_if_any
from ..inference.uncertainty import Uncertainty
from . import bootstrap, estimators, first_stage, instruments, outcome, sample
from .note import Labels, Note, run

SAMPLE_CHECKS = [  # They bear on both stages, and each is also a warning.
    sample.unresolved,
    outcome.unidentified,
    outcome.censored,
    outcome.mass_point,
    sample.thin_tail,
    sample.few_clusters,
    sample.few_clusters_behind_coefficients,
    sample.short_panel,
]
FIT_CHECKS = [
    sample.few_rows_near_quantile,
    estimators.minimum_at_edge,
    estimators.rival_value,
    instruments.many,
    instruments.weak,
    instruments.unbounded,
    instruments.disagree,
    estimators.smoothed_off_quantile,
    bootstrap.failed_draws,
    bootstrap.few_draws,
    bootstrap.wild_draws,
    outcome.lost_categories,
    instruments.combined,
    estimators.split_panel,
]
FIRST_STAGE_CHECKS = [
    first_stage.few_effective_rows,
    first_stage.few_clusters_behind_instruments,
    first_stage.crossing,
    first_stage.weights_at_edge,
    first_stage.unidentified_columns,
    first_stage.fitted_exactly,
    first_stage.exact_coefficients,
    first_stage.sparsity_guide,
]


def sample_notes(uncertainty: Uncertainty, labels: Labels) -> list[Note]:
    return run(SAMPLE_CHECKS, [uncertainty], labels)


def fit_notes(uncertainty: Uncertainty, labels: Labels) -> list[Note]:
    """Everything else to know about one fit."""
    stage = first_stage_if_any(uncertainty.fit)
    return run(FIT_CHECKS, [uncertainty, uncertainty.fit, stage], labels)


def weakness_notes(stage: FirstStage, labels: Labels) -> list[Note]:
    """The warning on weak instruments, by this first stage's F."""
    return run([instruments.weak], [stage], labels)


def exogeneity_test_notes(uncertainty: Uncertainty, labels: Labels) -> list[Note]:
    return run([sample.cautious_exogeneity_test], [uncertainty], labels)


def first_stage_notes(stage: FirstStage, labels: Labels) -> list[Note]:
    """Why a first stage may not be trustworthy, and how to read it."""
    if not stage.is_resolved:
        cause = sample.unresolved if stage.problem.is_identified else outcome.unidentified
        return [cause.note(sample.unresolved_words(stage.problem))]
    return run(FIRST_STAGE_CHECKS, [stage], labels)
