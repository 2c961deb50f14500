"""Quantile regression with one large set of effects, by a primal-dual interior-point method.

It is Mehrotra's predictor and corrector on the dual problem, as in Portnoy and Koenker's
Frisch-Newton method: maximise y'a subject to X'a = (1 - tau) X'w and 0 <= a <= w. Each step's
normal equations are a diagonal block bordered by a few columns, so a Schur complement solves them
in time that grows with the rows, however many effects there are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import EstimationError
from ..parallel import checkpoint
from .compiling import compiled
from .group_effects import GroupEffects
from .regression import Regression

_GAP, _ACCEPTABLE_GAP = 1e-12, 1e-9  # Of the check loss. Rounding can stop it between the two.
_MOST_STEPS = 150
_FIRST_SHARE, _GROWTH = 0.2, 2.3  # Of the rows in the working set: a fifth, half, then all.
_RUNAWAY = 1e6  # A loss this many times the first means that the plane has slipped away.
_STEP_SHARE = 0.9995  # Of the way to the boundary.
_RIDGE = 1e-15  # Keeps the equations solvable where a whole face of planes is optimal.
_ON_PLANE = 1e-8  # A residual this small, against the mean one, is a row that the plane meets.


class BorderedDesign(NamedTuple):
    """The design: a few columns, each row's group, and its weight."""

    border: sparse.csr_array
    groups: np.ndarray
    weights: np.ndarray


class InteriorPointSolver:
    """It ends at the lowest effects, so for the `highest` it is given the mirror image."""

    def __init__(self, design: Regression, tau: float, highest: bool) -> None:
        assert isinstance(design.effects, GroupEffects)
        self._effects = effects = design.effects
        self._sign, self._tau = (-1, 1 - tau) if highest else (1, tau)
        parts = [effects.dummies, design.matrix[:, effects.dummies.shape[1] :]]
        border = sparse.csr_array(sparse.hstack(parts, format="csr"))
        self._rows = BorderedDesign(border, effects.groups, design.weights)

    def solve(self, outcomes: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        effects, rows, sign, tau = self._effects, self._rows, self._sign, self._tau
        coefs, resids = sign * guesses, np.empty_like(outcomes)
        dummies = slice(len(effects.recode))
        coefs[:, dummies] = coefs[:, dummies] @ effects.recode.T
        for at, outcome in enumerate(outcomes):
            coefs[at], left = _absorbing_quantile(rows, effects, sign * outcome, tau, coefs[at])
            resids[at] = left + effects.by_row(effects.room_below(left, rows.weights, tau))
        coefs[:, dummies] = np.linalg.solve(effects.recode, coefs[:, dummies].T).T
        return sign * coefs, sign * resids


def _absorbing_quantile(
    rows: BorderedDesign, effects: GroupEffects, outcome: np.ndarray, tau: float, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The border's coefficients and the residuals.

    Only rows near their group's quantile take part, and the rest are held to their side. The
    answer is then checked on all rows, and the working set grows until the check passes.
    """
    border, groups, weights = rows
    coefs, share, solved = guess, _FIRST_SHARE, None
    while solved is None:
        resids = outcome - border @ coefs
        middle, near = effects.around_quantiles(resids, weights, tau)
        resids -= middle[groups]
        sizes = np.abs(resids[:: 1 + len(resids) // 2000])
        near |= np.abs(resids) <= (np.quantile(sizes, share) if share < 1 else np.inf)
        held = np.where(near, 0, weights * (tau - (resids < 0)))
        held_sums = border.T @ held, effects.totals(held)
        part = BorderedDesign(border[np.flatnonzero(near)], groups[near], weights[near])
        moved = _interior_point(part, resids[near], tau, held_sums, held @ resids)
        if moved is not None:
            left = resids - border @ moved[0] - moved[1][groups]
            if not (held * left < 0).any():
                solved = left
            # With no working row in a category its dummy can fly off, and spoil the next start.
            if solved is not None or _loss(left, weights, tau) < _loss(resids, weights, tau):
                coefs = coefs + moved[0]
        elif share >= 1:
            raise EstimationError(
                "The quantile regression did not reach its optimum. Look for extreme values and "
                "for columns that the absorbed effects almost explain."
            )
        share *= _GROWTH
    solved[np.abs(solved) < _ON_PLANE * np.median(sizes) + 1e-11 * sizes.mean()] = 0
    return coefs, solved


def _loss(resids: np.ndarray, weights: np.ndarray, tau: float) -> float:
    return float(np.einsum("n,n,n", weights, resids, tau - (resids < 0)))


def _interior_point(
    rows: BorderedDesign,
    resids: np.ndarray,
    tau: float,
    held: tuple[np.ndarray, np.ndarray],
    held_loss: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """How the coefficients and the effects move; None if these rows cannot hold the plane.

    `held` is the pull of the other rows, on the border and on each group.
    """
    border, groups, weights = rows
    (nobs, ncols), count, transposed = border.shape, len(held[1]), border.T
    coefs, effects, scale = np.zeros(ncols), np.zeros(count), np.abs(resids).mean() or 1.0
    # Rows: the dual value a, its slack w - a, and the residual's negative and positive parts.
    point = np.array([weights / 2, weights / 2, np.maximum(-resids, 0), np.maximum(resids, 0)])
    point[2:] += scale / 2
    step, (ease, pull, push), infeasible = np.zeros((3, nobs)), np.empty((3, nobs)), 1.0
    gram, sums, masses = np.empty((ncols, ncols)), np.empty((count, ncols)), np.empty(count)
    for _ in range(_MOST_STEPS):
        checkpoint()
        gap, loss = _weigh(point, resids, weights, tau, ease)
        if not loss < _RUNAWAY * scale * nobs:
            return None
        error = max(gap / max(loss + held_loss, 1e-6 * scale), infeasible)
        if error < _GAP:
            break
        gram[:], sums[:], masses[:], step[:], target = 0, 0, 0, 0, 0.0
        _add_normal_equations(
            border.data, border.indices, border.indptr, groups, ease, gram, sums, masses
        )
        means = sums / masses[:, None]
        schur = gram - sums.T @ means + np.diag(_RIDGE * np.diag(gram) + 1e-30 * masses.max())
        for is_corrector in (False, True):
            _aim(point, step, resids, weights, tau, ease, target, pull, push)
            by_group = np.bincount(groups, push, count) + held[1]
            move = np.linalg.solve(schur, transposed @ push + held[0] - by_group @ means)
            lift = by_group / masses - means @ move
            fitted = border @ move + lift[groups]
            primal, dual = _direction(point, step, ease, pull, fitted, target)
            if not is_corrector:
                target = min(1, _gap_after(point, step, primal, dual) / gap) ** 3 * gap / (2 * nobs)
        primal, dual = _STEP_SHARE * primal, _STEP_SHARE * dual
        _advance(point, step, resids, fitted, primal, dual)
        coefs, effects, infeasible = (
            coefs + dual * move,
            effects + dual * lift,
            infeasible * (1 - primal),
        )
    return (coefs, effects) if error < _ACCEPTABLE_GAP else None


@compiled
def _weigh(
    point: np.ndarray, resids: np.ndarray, weights: np.ndarray, tau: float, ease: np.ndarray
) -> tuple[float, float]:
    """Set each row's weight in the normal equations. Returns the duality gap and the loss."""
    gap, loss = 0.0, 0.0
    for row in range(len(ease)):
        a, slack, below, above = point[0, row], point[1, row], point[2, row], point[3, row]
        ease[row] = a * slack / (above * a + below * slack)
        gap += a * below + slack * above
        loss += weights[row] * (tau * resids[row] - min(resids[row], 0.0))
    return gap, loss


@compiled
def _add_normal_equations(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    ease: np.ndarray,
    gram: np.ndarray,
    sums: np.ndarray,
    masses: np.ndarray,
) -> None:
    for row in range(len(ease)):
        group, first, end = (
            np.uint64(groups[row]),
            np.uint64(starts[row]),
            np.uint64(starts[row + 1]),
        )
        masses[group] += ease[row]
        for at in range(first, end):
            column, value = np.uint64(columns[at]), values[at] * ease[row]
            sums[group, column] += value
            for other in range(first, end):
                gram[column, np.uint64(columns[other])] += value * values[other]


@compiled
def _aim(
    point: np.ndarray,
    step: np.ndarray,
    resids: np.ndarray,
    weights: np.ndarray,
    tau: float,
    ease: np.ndarray,
    target: float,
    pull: np.ndarray,
    push: np.ndarray,
) -> None:
    """Set the right-hand side. `step` is the predictor's, or zero."""
    for row in range(len(ease)):
        lower, upper = target - step[0, row] * step[1, row], target + step[0, row] * step[2, row]
        pull[row] = resids[row] + lower / point[0, row] - upper / point[1, row]
        push[row] = ease[row] * pull[row] + point[0, row] - (1 - tau) * weights[row]


@compiled
def _direction(
    point: np.ndarray,
    step: np.ndarray,
    ease: np.ndarray,
    pull: np.ndarray,
    fitted: np.ndarray,
    target: float,
) -> tuple[float, float]:
    """Set the step of a and of the residual's two parts. Returns how much of each stays inside."""
    primal, dual = 1.0, 1.0
    for row in range(len(ease)):
        lower, upper = target - step[0, row] * step[1, row], target + step[0, row] * step[2, row]
        move = step[0, row] = ease[row] * (pull[row] - fitted[row])
        step[1, row] = (lower - point[2, row] * move) / point[0, row] - point[2, row]
        step[2, row] = (upper + point[3, row] * move) / point[1, row] - point[3, row]
        if point[0, row] + primal * move < 0 or point[1, row] - primal * move < 0:
            primal = point[1, row] / move if move > 0 else -point[0, row] / move
        for part in range(1, 3):
            if point[part + 1, row] + dual * step[part, row] < 0:
                dual = -point[part + 1, row] / step[part, row]
    return primal, dual


@compiled
def _gap_after(point: np.ndarray, step: np.ndarray, primal: float, dual: float) -> float:
    gap = 0.0
    for row in range(point.shape[1]):
        move = primal * step[0, row]
        gap += (point[0, row] + move) * (point[2, row] + dual * step[1, row])
        gap += (point[1, row] - move) * (point[3, row] + dual * step[2, row])
    return gap


@compiled
def _advance(
    point: np.ndarray,
    step: np.ndarray,
    resids: np.ndarray,
    fitted: np.ndarray,
    primal: float,
    dual: float,
) -> None:
    for row in range(len(resids)):
        point[0, row] += primal * step[0, row]
        point[1, row] -= primal * step[0, row]
        point[2, row] += dual * step[1, row]
        point[3, row] += dual * step[2, row]
        resids[row] -= dual * fitted[row]
