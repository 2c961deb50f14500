"""Instruments that are many, weak, or at odds with each other."""

from __future__ import annotations

import numpy as np

from ..estimation.projection import has_many_instruments
from ..inference.first_stage import FirstStage
from ..inference.fit import Fit
from ..inference.robust import (
    has_robust_set,
    is_unbounded,
    overidentification_bound,
    overidentification_test,
)
from ..inference.uncertainty import Measured
from ..wording import percent
from .note import Labels, Note, check

_WEAK_F = 10.0  # Set by tests/studies/rule_of_thumb.py, like the next.
_WEAK_F_COMBINED = 15.0  # The squared t ratio of one instrument that combines many.
_LOWEST_THRESHOLD = 2.0  # With very many instruments, a robust F is above 1 by chance alone.
_DISAGREEMENT = 0.01  # A process has many quantiles, and at 5% one of them would often reject.


@check("many-instruments", Measured, "Many instruments can bias the estimate.")
def many(subject: Measured, labels: Labels) -> str | None:
    problem, projection = subject.fit.problem, subject.fit.estimate.estimator.projection
    if not has_many_instruments(problem) or projection.kind != "none":
        return None
    return (
        f"With {problem.ninstr} instruments the estimate can be biased and its interval too short. "
        "Combine them first. In code: project_instruments='jackknife'."
    )


def weak_threshold(stage: FirstStage) -> float:
    """The F below which the usual interval for the effect cannot be trusted.

    The jackknife combines p instruments of concentration m = p (F - 1) into one whose squared t
    ratio is about m² / (m + p). The threshold is the F at which that equals `_WEAK_F_COMBINED`.
    """
    if not stage.is_combined:
        return _WEAK_F
    count = stage.problem.ninstr - stage.problem.nendog + 1
    concentration = _WEAK_F_COMBINED / 2 * (1 + np.sqrt(1 + 4 * count / _WEAK_F_COMBINED))
    return round(min(max(1 + concentration / count, _LOWEST_THRESHOLD), _WEAK_F), 1)


@check("weak-instruments", FirstStage, "The instruments are weak at this quantile.")
def weak(stage: FirstStage, labels: Labels) -> str | Note | None:
    threshold = weak_threshold(stage)
    in_a_half = _weak_in_a_half(stage, threshold)
    if in_a_half or not stage.is_resolved or stage.f_statistic >= threshold:
        return in_a_half
    advice = "Report the weak-IV-robust confidence interval. In code: weak_iv_conf_int()."
    if np.isnan(stage.f_statistic):
        brief = "The first-stage F cannot be computed, so the instruments may be weak."
        text = f"{brief} There are too few clusters or observations for so many instruments."
        return Note(text, "weak-instruments", is_doubt=True, brief=brief)
    return (
        f"The instruments are weak at this quantile: the first-stage F is below {threshold:g}. "
        f"The standard error and p-value of the effect can mislead. {advice}"
    )


def _weak_in_a_half(stage: FirstStage, threshold: float) -> Note | None:
    """The split-panel estimate takes over half of each half's error."""
    for name, half in zip(("early", "late"), stage.parts[1:], strict=False):
        if half.f_statistic < threshold <= stage.parts[0].f_statistic:
            return Note(
                f"The instruments are weak in the {name} half of the panel, where the first-stage "
                f"F is {half.f_statistic:.1f}. The split-panel correction uses that half's "
                "estimate, so the corrected estimate and its standard error can mislead. Compare "
                "with the fit without bias_correction.",
                "weak-instruments",
                is_doubt=True,
                brief="The instruments are weak in one half of the panel.",
            )
    return None


@check("unbounded-set", Measured, "The robust set is unbounded.")
def unbounded(subject: Measured, labels: Labels) -> str | None:
    if not (has_robust_set(subject.fit) and is_unbounded(subject.fit)):
        return None
    return (
        "A test that allows for weak instruments cannot rule out an effect of any size at this "
        "quantile, however short the usual interval looks. Report the weak-IV-robust confidence "
        "interval. In code: weak_iv_conf_int()."
    )


@check("instruments-disagree", Measured, "The instruments disagree about the effect.")
def disagree(subject: Measured, labels: Labels) -> str | None:
    fit, problem = subject.fit, subject.fit.problem
    spare = problem.ninstr - problem.nendog
    if not spare or not fit.sampling.law.can_test(problem.ninstr):
        return None
    bound = overidentification_bound(fit)
    if not (bound.pvalue < _DISAGREEMENT and overidentification_test(fit).pvalue < _DISAGREEMENT):
        return None
    return (
        "The instruments disagree about the effect: the over-identifying restrictions are rejected "
        f"at {percent(_DISAGREEMENT)}. One may be invalid, or the model may be misspecified at "
        "this quantile. In code: j_stat."
    )


@check(
    "instruments-combined",
    Fit,
    "The instruments are combined by a jackknife projection.",
    is_doubt=False,
)
def combined(fit: Fit, labels: Labels) -> str | None:
    if not fit.estimate.estimator.projection.automatic:
        return None
    return (
        f"The {fit.problem.ninstr} instruments are combined into their jackknife least-squares "
        "prediction of the regressor. Used one by one, so many would make the interval too short. "
        "In code: project_instruments=False keeps them apart."
    )
