"""Outcomes that pile up: at a bound, or anywhere under the fitted quantile."""

from __future__ import annotations

import numpy as np

from ..errors import listing
from ..estimation.censoring import Bounds, is_ambiguous, tolerated
from ..inference.fit import Fit
from ..inference.uncertainty import Measured, Unresolved
from ..inference.window import Window, mid_ranks
from ..wording import number, percent
from .note import Labels, check

UNIDENTIFIED = (
    "Censoring hides this quantile: too few rows have it clear of the bound, or the instruments do "
    "not vary among those that do. So it has no estimate. Use a quantile further from the bound, "
    "or add controls that predict the outcome."
)
_FEWEST_TIES = 3  # A continuous outcome has one row at each end, or two by rounding.
_FEWEST_AT_MASS_POINT = 10
# Of the window's weight: for rows of one outcome, and for those of them that also share a residual.
_HEAP, _ATOM = 1 / 3, 0.1


@check("unidentified-quantile", Unresolved, "Censoring hides this quantile, so it has no estimate.")
def unidentified(subject: Unresolved, labels: Labels) -> str | None:
    return None if subject.fit.problem.is_identified else UNIDENTIFIED


@check("censored-outcome", Measured, "The outcome looks censored, which biases the estimates.")
def censored(subject: Measured, labels: Labels) -> str | None:
    piles = _piles_at_the_ends(subject.fit)
    if not piles:
        return None
    outcome = subject.fit.problem.outcome
    found = [
        f"{(outcome == value).sum():,} rows are at its {end} value, {number(value)}, and in "
        f"{count:,} of them the fitted quantile is on or beyond it"
        for end, (value, count) in piles.items()
    ]
    advised = _stated_bounds(subject.fit) | {end: value for end, (value, _) in piles.items()}
    lower, upper = advised.get("lowest"), advised.get("highest")
    return (
        f"{labels.outcome!r} looks censored: {'; '.join(found)}. That biases the estimates, "
        "usually towards zero, and their intervals miss. State the bound when you build the model, "
        f"or use a quantile further from it. In code: censored=({lower}, {upper})."
    )


def _stated_bounds(fit: Fit) -> dict[str, object]:
    """Each end's bound, or an ellipsis for one that differs between observations."""
    observed, moved = fit.selection.outcomes(fit.problem)
    stated: dict[str, object] = {}
    for end, is_at_bound in (("lowest", moved < observed), ("highest", moved > observed)):
        if len(values := np.unique(observed[is_at_bound])):
            stated[end] = float(values[0]) if len(values) == 1 else "..."
    return stated


def _piles_at_the_ends(fit: Fit) -> dict[str, tuple[float, int]]:
    """The value and the number of ambiguous rows, for each end that has enough to matter."""
    outcome, weights, piles = fit.problem.outcome, fit.problem.weights, {}
    observed, stated = fit.selection.outcomes(fit.problem)[0], _stated_bounds(fit)
    ends = {"lowest": Bounds(lower=observed.min()), "highest": Bounds(upper=observed.max())}
    for end, bounds in ends.items():
        sides = bounds.sides(outcome)
        if end in stated or np.count_nonzero(sides) < _FEWEST_TIES:
            continue
        ambiguous = is_ambiguous(sides, fit.resids)
        is_many = weights[ambiguous].sum() > tolerated((weights**2).sum(), fit.tau)
        if is_many and ambiguous.sum() >= _FEWEST_TIES:
            piles[end] = float(outcome[ambiguous][0]), int(ambiguous.sum())
    return piles


@check("mass-point", Measured, "The outcome has a mass point here, so errors are unreliable.")
def mass_point(subject: Measured, labels: Labels) -> str | None:
    """A heap that the plane cuts across does no harm. One that it runs along does."""
    fit, problem = subject.fit, subject.fit.problem
    weights = problem.weights * Window(problem.design, fit.tau).weights(fit.resids)
    is_uncensored = fit.selection.taken(np.equal(*fit.selection.outcomes(problem)))
    near = np.flatnonzero(weights * is_uncensored)
    if not len(near):
        return None
    value, share, rows = _commonest(problem.outcome[near], weights[near] / weights.sum())
    heap = near[rows]
    ranks = mid_ranks(fit.resids[heap], weights[heap])
    tied_share = _commonest(ranks, weights[heap] / weights.sum())[1]
    if len(heap) < _FEWEST_AT_MASS_POINT or (share < _HEAP and tied_share < _ATOM):
        return None
    if any(value == end for end, _ in _piles_at_the_ends(fit).values()):
        return None
    return (
        f"{labels.outcome!r} has a mass point under the fitted quantile: {percent(share)} of the "
        f"rows near it equal {number(value)}. The theory needs a continuous outcome, so "
        "standard errors and tests are unreliable here. Compare with a bootstrap, and with "
        "neighbouring quantiles."
    )


def _commonest(values: np.ndarray, shares: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The value with the largest share, that share, and a mask of its rows."""
    distinct, codes = np.unique(values, return_inverse=True)
    totals = np.bincount(codes, shares)
    return distinct[totals.argmax()], totals.max(), codes == totals.argmax()


@check("categories-censored", Measured, is_doubt=False)
def lost_categories(subject: Measured, labels: Labels) -> str | None:
    names = labels.exog + labels.endog
    is_lost = subject.fit.selection.lost_params(len(names)).any(axis=1)
    if not is_lost.any():
        return None
    return (
        "In some categories no row has this quantile clear of the bound. That leaves no estimate "
        f"for {listing(np.array(names)[is_lost])}. The other estimates stand."
    )
