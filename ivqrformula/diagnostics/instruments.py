"""Instruments that are many, weak, or at odds with each other."""

from __future__ import annotations

from ..estimation.projection import has_many_instruments
from ..inference.fit import Fit
from ..inference.robust import (
    has_robust_set,
    is_unbounded,
    overidentification_bound,
    overidentification_test,
)
from ..inference.uncertainty import Measured
from ..wording import percent
from .note import Labels, check

_WEAK_F = 15  # In simulations, the worst coverage of a 95% interval is about 90% there.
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


@check("weak-instruments", Measured, "The instruments are weak at this quantile.")
def weak(subject: Measured, labels: Labels) -> str | None:
    if not (labels.endog and subject.fit.strength < _WEAK_F):
        return None
    return (
        "The instruments are weak at this quantile: among the rows near it, the first-stage F is "
        f"below {_WEAK_F}. Standard errors and p-values can mislead, so report the robust set. In "
        "code: robust_conf_set()."
    )


@check("weak-instruments", Measured, "The instruments are weak in one half of the panel.")
def weak_in_a_half(subject: Measured, labels: Labels) -> str | None:
    """The corrected estimate takes over half of each half's error."""
    fit = subject.fit
    if not (labels.endog and fit.parts) or fit.strength < _WEAK_F:
        return None
    halves = zip(("early", "late"), fit.parts[1:], strict=True)
    strength, which = min((half.strength, name) for name, (_, _, half) in halves)
    if strength >= _WEAK_F:
        return None
    return (
        f"The instruments are weak in the {which} half of the panel, where the first-stage F is "
        f"{strength:.1f}. The split-panel correction uses that half's estimate, so the corrected "
        "estimate and its standard error can mislead. Compare with the fit without bias_correction."
    )


@check("unbounded-set", Measured, "The robust set is unbounded.")
def unbounded(subject: Measured, labels: Labels) -> str | None:
    if not (has_robust_set(subject.fit) and is_unbounded(subject.fit)):
        return None
    return (
        "A test that allows for weak instruments cannot rule out an effect of any size at this "
        "quantile, however short the usual interval looks. Report the robust set. In code: "
        "robust_conf_set()."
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
