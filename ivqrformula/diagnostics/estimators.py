"""What can go wrong with each estimator."""

from __future__ import annotations

import numpy as np

from ..errors import listing
from ..estimation.inverse import SearchedEstimate, ended_at_edge
from ..estimation.smoothed import SmoothedEstimate
from ..estimation.split_panel import SplitPanelEstimate
from ..inference.rivals import rival_points
from ..inference.uncertainty import Measured
from ..wording import number, percent
from .note import Labels, check


@check("minimum-at-edge", Measured, "The estimate is at the edge of the search.")
def minimum_at_edge(subject: Measured, labels: Labels) -> str | None:
    fits = [part for _, _, part in subject.fit.parts] or [subject.fit]
    estimate = next((each.estimate for each in fits if ended_at_edge(each.estimate)), None)
    if not isinstance(estimate, SearchedEstimate):
        return None
    if estimate.estimator.grid is not None:
        return "The minimum is at the edge of the grid. Widen the grid, or leave it out."
    return (
        "The minimum is at the edge of the search: the objective keeps falling as the effect "
        "grows, so the instruments do not pin it down at this quantile."
    )


@check("rival-value", Measured, "A rival value, outside the interval, fits about as well.")
def rival_value(subject: Measured, labels: Labels) -> str | None:
    estimate, problem = subject.fit.estimate.uncorrected, subject.fit.problem
    if not isinstance(estimate, SearchedEstimate):
        return None
    trace, cov = estimate.trace, subject.spread.cov(np.eye(len(estimate.params))[problem.nexog :])
    rivals = rival_points(estimate.instrumented(problem), estimate.tau, trace, cov)
    if not rivals:
        return None

    def place(at: int) -> str:
        pairs = zip(labels.endog, trace.points.alphas[at], strict=True)
        return " with ".join(f"{name} = {number(value)}" for name, value in pairs)

    return (
        f"A rival value fits the data about as well as the estimate, {place(trace.best)}, yet "
        f"lies outside its interval: {listing(map(place, rivals), 3)}. The standard error "
        "does not allow for that, so report the weak-IV-robust confidence interval. In code: "
        "weak_iv_conf_int()."
    )


@check("smoothed-off-quantile", Measured, "Smoothing has moved the fit off its quantile.")
def smoothed_off_quantile(subject: Measured, labels: Labels) -> str | None:
    fit = subject.fit.uncorrected
    estimate, problem, tau = fit.estimate, fit.problem, fit.tau
    if not isinstance(estimate, SmoothedEstimate) or estimate.estimator.is_default:
        return None
    share = problem.weights @ (fit.resids < 0) / problem.nobs
    chance = 2 * np.sqrt(tau * (1 - tau) / problem.nobs) + problem.design.rank / problem.nobs
    if abs(share - tau) <= max(chance, 0.05 * min(tau, 1 - tau)):
        return None
    return (
        f"With bandwidth {number(estimate.bandwidth)}, {percent(share)} of the residuals are "
        f"negative, not {percent(tau)}: smoothing has moved the fit off its quantile. Use a "
        "smaller bandwidth."
    )


@check(
    "split-panel",
    Measured,
    "Estimates, but not robust sets, have the split-panel bias correction.",
    is_doubt=False,
)
def split_panel(subject: Measured, labels: Labels) -> str | None:
    if not isinstance(subject.fit.estimate, SplitPanelEstimate):
        return None
    return (
        "The estimates, and the first stage under window or kernel weights, are corrected for the "
        "short panel by the split-panel jackknife. Identification-robust tests and sets are not."
    )
