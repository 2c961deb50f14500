"""Quantile regression with one large set of effects, by a primal-dual interior-point method.

It is Mehrotra's predictor and corrector on the dual problem, as in Portnoy and Koenker's
Frisch-Newton method: maximise y'a subject to X'a = (1 - tau) X'w and 0 <= a <= w. Each step's
normal equations are a diagonal block bordered by a few columns, so a Schur complement solves them
in time that grows with the rows, however many effects there are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..parallel import checkpoint
from .compiling import compiled, helper

_GAP, _ACCEPTABLE_GAP = 1e-12, 1e-9  # Of the check loss. Rounding can stop it between the two.
_MOST_STEPS = 150
_WORK_PER_CALL = 1e8  # Multiplications, roughly, before Python gets to see an interrupt.
_RUNAWAY = 1e6  # A loss this many times the first means that the plane has slipped away.
_STEP_SHARE = 0.9995  # Of the way to the boundary.
_RIDGE = 1e-15  # Keeps the equations solvable where a whole face of planes is optimal.


class WorkingSet(NamedTuple):
    """Some rows of the border, which holds every column but the large set's dummies."""

    values: np.ndarray  # The whole border's entries,
    columns: np.ndarray  # and the column of each.
    starts: np.ndarray  # Where each working row's entries start,
    ends: np.ndarray  # and end.
    groups: np.ndarray
    weights: np.ndarray


class Held(NamedTuple):
    """What the rows outside the working set add: their summed scores, and their loss."""

    border: np.ndarray
    by_group: np.ndarray
    loss: float


class State(NamedTuple):
    point: np.ndarray  # The dual value a, its slack w - a, and the residual's two parts.
    resids: np.ndarray
    coefs: np.ndarray
    effects: np.ndarray
    infeasible: np.ndarray  # One number: the share of the constraints' first miss that is left.


class Equations(NamedTuple):
    """Room for one step's normal equations, so that the compiled code allocates nothing."""

    schur: np.ndarray  # The Schur complement's lower triangle, and then its Cholesky factor.
    sums: np.ndarray  # Each group's weighted sum of its rows.
    masses: np.ndarray  # Each group's total weight.
    move: np.ndarray  # The right-hand side for the coefficients, and then their step.
    lift: np.ndarray  # The same for the effects.


def interior_point(
    design: WorkingSet, resids: np.ndarray, tau: float, held: Held
) -> tuple[np.ndarray, np.ndarray] | None:
    """How the coefficients and the effects move; None if these rows cannot hold the plane."""
    nobs, ncols, weights = len(resids), len(held.border), design.weights
    scale = np.abs(resids).mean() or 1.0
    point = np.array([weights / 2, weights / 2, np.maximum(-resids, 0), np.maximum(resids, 0)])
    point[2:] += scale / 2
    state = State(point, resids, np.zeros(ncols), np.zeros(len(held.by_group)), np.ones(1))
    count, (step, scratch) = len(held.by_group), np.empty((2, 3, nobs))
    shapes = (ncols, ncols), (count, ncols), (count,), (ncols,), (count,)
    equations = Equations(*(np.empty(shape) for shape in shapes))
    work_per_step = 30 * nobs + (count + ncols) * ncols**2
    steps = min(1 + int(_WORK_PER_CALL / work_per_step), _MOST_STEPS)
    for _ in range(_MOST_STEPS // steps):
        checkpoint()
        error = _take_steps(design, held, state, equations, step, scratch, tau, scale, steps)
        if not _GAP <= error < np.inf:
            break
    return (state.coefs, state.effects) if error < _ACCEPTABLE_GAP else None


@compiled
def _take_steps(
    design: WorkingSet,
    held: Held,
    state: State,
    equations: Equations,
    step: np.ndarray,
    scratch: np.ndarray,
    tau: float,
    scale: float,
    steps: int,
) -> float:
    """Returns how far from the optimum it is; infinity if the plane has slipped away."""
    point, resids, coefs, effects, infeasible = state
    nobs, error, move, lift = len(resids), np.inf, equations.move, equations.lift
    for _ in range(steps):
        gap, loss = _weigh(point, resids, design.weights, tau, scratch[0], step)
        if not loss < _RUNAWAY * scale * nobs:
            return np.inf
        error = max(gap / max(loss + held.loss, 1e-6 * scale), infeasible[0])
        if error < _GAP:
            break
        _factor(design, scratch[0], equations)
        target, primal, dual = 0.0, 0.0, 0.0
        for is_corrector in range(2):
            _aim(design, held, point, step, resids, tau, scratch, target, move, lift)
            _solve(equations)
            primal, dual = _direction(design, point, step, scratch, move, lift, target)
            if not is_corrector:
                share = min(1.0, _gap_after(point, step, primal, dual) / gap)
                target = share * share * share * gap / (2 * nobs)
        primal, dual = _STEP_SHARE * primal, _STEP_SHARE * dual
        _advance(point, step, resids, scratch[2], primal, dual)
        for column in range(len(coefs)):
            coefs[column] += dual * move[column]
        for group in range(len(effects)):
            effects[group] += dual * lift[group]
        infeasible[0] *= 1 - primal
    return error


@helper
def _weigh(
    point: np.ndarray,
    resids: np.ndarray,
    weights: np.ndarray,
    tau: float,
    ease: np.ndarray,
    step: np.ndarray,
) -> tuple[float, float]:
    """Set each row's weight in the normal equations, and clear its step.

    Returns the duality gap and the loss.
    """
    gap, loss = 0.0, 0.0
    for row in range(len(ease)):
        a, slack, below, above = point[0, row], point[1, row], point[2, row], point[3, row]
        ease[row] = a * slack / (above * a + below * slack)
        step[0, row] = step[1, row] = step[2, row] = 0.0
        gap += a * below + slack * above
        loss += weights[row] * (tau * resids[row] - min(resids[row], 0.0))
    return gap, loss


@helper
def _factor(design: WorkingSet, ease: np.ndarray, equations: Equations) -> None:
    """Form the Schur complement under the weights `ease`, and take its Cholesky factor."""
    values, columns, starts, ends, groups, _ = design
    schur, sums, masses, diagonal, _ = equations
    ncols = len(schur)
    for column in range(ncols):
        for other in range(ncols):
            schur[column, other] = 0.0
    for group in range(len(masses)):
        masses[group] = 0.0
        for column in range(ncols):
            sums[group, column] = 0.0
    for row in range(len(ease)):
        own = np.uint64(groups[row])
        first, end = np.uint64(starts[row]), np.uint64(ends[row])
        masses[own] += ease[row]
        for at in range(first, end):
            place, value = np.uint64(columns[at]), values[at] * ease[row]
            sums[own, place] += value
            for partner in range(first, end):
                schur[place, np.uint64(columns[partner])] += value * values[partner]
    for column in range(ncols):
        diagonal[column] = schur[column, column]
    for group in range(len(masses)):
        for column in range(ncols):
            if sums[group, column] != 0.0:  # Among dummies most are zero.
                mean = sums[group, column] / masses[group]
                for other in range(column + 1):
                    schur[column, other] -= mean * sums[group, other]
    for column in range(ncols):
        for other in range(column + 1):
            left = schur[column, other]
            for before in range(other):
                left -= schur[column, before] * schur[other, before]
            if other < column:
                schur[column, other] = left / schur[other, other]
            else:
                least = _RIDGE * diagonal[column] + 1e-30 * masses[0]
                schur[column, column] = np.sqrt(abs(left) + least)


@helper
def _solve(equations: Equations) -> None:
    """Turn the right-hand sides into the steps, with the factor."""
    factor, sums, masses, move, lift = equations
    ncols = len(move)
    for group in range(len(lift)):
        lift[group] /= masses[group]
        for column in range(ncols):
            move[column] -= lift[group] * sums[group, column]
    for column in range(ncols):
        for other in range(column):
            move[column] -= factor[column, other] * move[other]
        move[column] /= factor[column, column]
    for column in range(ncols - 1, -1, -1):
        move[column] /= factor[column, column]
        for other in range(column):
            move[other] -= factor[column, other] * move[column]
    for group in range(len(lift)):
        total = 0.0
        for column in range(ncols):
            total += sums[group, column] * move[column]
        lift[group] -= total / masses[group]


@helper
def _aim(
    design: WorkingSet,
    held: Held,
    point: np.ndarray,
    step: np.ndarray,
    resids: np.ndarray,
    tau: float,
    scratch: np.ndarray,
    target: float,
    right: np.ndarray,
    by_group: np.ndarray,
) -> None:
    """Set the right-hand sides, of the border and by group. `step` is the predictor's, or zero."""
    for column in range(len(right)):
        right[column] = held.border[column]
    for group in range(len(by_group)):
        by_group[group] = held.by_group[group]
    values, columns, starts, ends, groups, weights = design
    ease, pull, push = scratch[0], scratch[1], scratch[2]
    for row in range(len(ease)):
        lower, upper = target - step[0, row] * step[1, row], target + step[0, row] * step[2, row]
        pull[row] = resids[row] + lower / point[0, row] - upper / point[1, row]
        push[row] = ease[row] * pull[row] + point[0, row] - (1 - tau) * weights[row]
    for row in range(len(ease)):
        by_group[np.uint64(groups[row])] += push[row]
        for at in range(np.uint64(starts[row]), np.uint64(ends[row])):
            right[np.uint64(columns[at])] += values[at] * push[row]


@helper
def _direction(
    design: WorkingSet,
    point: np.ndarray,
    step: np.ndarray,
    scratch: np.ndarray,
    move: np.ndarray,
    lift: np.ndarray,
    target: float,
) -> tuple[float, float]:
    """Set the step of a and of the residual's two parts. Returns how much of each stays inside."""
    values, columns, starts, ends, groups, _ = design
    ease, pull, fitted = scratch[0], scratch[1], scratch[2]
    for row in range(len(ease)):
        total = lift[np.uint64(groups[row])]
        for at in range(np.uint64(starts[row]), np.uint64(ends[row])):
            total += values[at] * move[np.uint64(columns[at])]
        fitted[row] = total
    primal, dual = 1.0, 1.0
    for row in range(len(ease)):
        lower, upper = target - step[0, row] * step[1, row], target + step[0, row] * step[2, row]
        shift = step[0, row] = ease[row] * (pull[row] - fitted[row])
        step[1, row] = (lower - point[2, row] * shift) / point[0, row] - point[2, row]
        step[2, row] = (upper + point[3, row] * shift) / point[1, row] - point[3, row]
        if point[0, row] + primal * shift < 0 or point[1, row] - primal * shift < 0:
            primal = point[1, row] / shift if shift > 0 else -point[0, row] / shift
        for part in range(1, 3):
            if point[part + 1, row] + dual * step[part, row] < 0:
                dual = -point[part + 1, row] / step[part, row]
    return primal, dual


@helper
def _gap_after(point: np.ndarray, step: np.ndarray, primal: float, dual: float) -> float:
    gap = 0.0
    for row in range(point.shape[1]):
        move = primal * step[0, row]
        gap += (point[0, row] + move) * (point[2, row] + dual * step[1, row])
        gap += (point[1, row] - move) * (point[3, row] + dual * step[2, row])
    return gap


@helper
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
