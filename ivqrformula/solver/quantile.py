"""Exact weighted quantile regression (Koenker and Bassett 1978).

    minimise over b: sum(weight_i * u_i * (tau - 1{u_i < 0})),    u = y - W b

`quantile_fit` solves one regression. `quantile_solver` solves many outcomes on one design, as the
search needs. It uses the simplex method, or an interior-point method if fixed effects are absorbed.
Both work on the observations with small residuals, and then check the solution on all of them
(Portnoy and Koenker 1997).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import EstimationError
from ..parallel import checkpoint
from .compiling import aligned, writable
from .effects import GroupEffects
from .interior import Held, WorkingSet, interior_point
from .regression import Regression
from .simplex import LANES, MANY_ROWS, PINNED, Basis, DesignRows, Queue, Sides, Working, advance

# The share of the observations in the first working set, and the factors by which that share
# changes after a failure and after a success. They affect only the speed.
_FIRST_SHARE, _GROWTH, _SHRINKAGE = 0.1, 2.5, 0.7
# Relative to the median absolute residual. An interior-point method never reaches zero exactly.
_ZERO_RESIDUAL = 1e-8
_OUTLYING = 1000  # Times the usual residual. Anything larger would cost that many digits.
_MOST_REFINEMENTS = 2  # Each gains about ten digits.


def quantile_fit(
    design: Regression,
    outcome: np.ndarray,
    tau: float,
    guess: np.ndarray | None = None,
    highest: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the residuals of one regression."""
    start = first_guess(design, outcome, tau) if guess is None else guess
    coefs, resids = quantile_solver(design, tau, highest).solve(outcome[None], start[None])
    return coefs[0], resids[0]


def quantile_solver(design: Regression, tau: float, highest: bool = False) -> QuantileSolver:
    """A solver whose `solve(outcomes, guesses)` gives coefficients and residuals for each outcome.

    Where several solutions tie, it takes the lowest of them, or the `highest`.
    """
    solver = _AbsorbingSolver if design.effects.count else _SimplexSolver
    return solver(design, tau, highest)


def first_guess(design: Regression, outcome: np.ndarray, tau: float) -> np.ndarray:
    """Starting values: least squares, moved to the tau-th quantile of its residuals."""
    coefs, rank = design.least_squares(outcome), int(tau * design.nobs)
    shift = np.partition(outcome - design.matrix @ coefs, rank)[rank]
    return coefs + shift * np.linalg.solve(design.metric, design.means)


class _SimplexSolver:
    """Each regression starts from the one before, so similar outcomes belong side by side.

    The basis carries over within a call, and the residuals' signs carry over between calls. The
    order and the guesses affect only the speed.
    """

    def __init__(self, design: Regression, tau: float, highest: bool) -> None:
        self.design, self.tau = design, float(tau)
        self._direction = 1 if highest else -1

    def solve(
        self, outcomes: np.ndarray, guesses: np.ndarray, places: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """If the outcomes lie at `places` along a line, later guesses extrapolate the solutions."""
        if not self.design.ncols:
            return guesses, outcomes
        outcomes = writable(outcomes)
        design, storage, basis = self.design, self.design.storage, self._pinned_basis()
        weights = writable(design.weights)
        data = DesignRows(
            storage.cells, storage.dense_cells, weights, storage.reach, storage.pattern
        )
        coefs = np.array(guesses, dtype=float, order="C")
        resids = np.empty_like(outcomes)
        coefs[1:] -= guesses[:-1]
        trends = np.zeros(len(coefs))
        if places is not None and (steps := np.diff(places)).all():
            coefs[2:], trends[2:] = 0, steps[1:] / steps[:-1]
        progress, share = np.zeros(2, np.int64), np.sqrt(design.ncols / design.nobs)
        while progress[0] < len(outcomes):
            checkpoint()
            state = data, basis, self._sides, *self._scratch(), progress
            share, is_stale = advance(*state, share, outcomes, self.tau, coefs, trends, resids)
            at, rounds = progress
            if rounds == 1 and design.nobs > MANY_ROWS:
                coefs[at], is_stale = self._newton(outcomes[at], coefs[at]), True
            if is_stale:
                basis = self._pinned_basis()
            if rounds > 500 + 2 * design.ncols:
                raise EstimationError(
                    "The quantile regression did not converge. Check the data for extreme values "
                    "and for regressors or instruments that are almost collinear."
                )
        return coefs, resids

    @cached_property
    def _sides(self) -> Sides:
        return Sides(np.zeros(self.design.nobs, np.int8), self._direction * self.design.tie_break)

    def _pinned_basis(self) -> Basis:
        """A basis from which the simplex can start at any coefficients."""
        metric, ncols = self.design.metric, self.design.ncols
        rows, lengths = np.full(ncols, PINNED, np.int64), metric.diagonal().copy()
        return Basis(rows, np.eye(ncols), lengths, metric, np.empty(ncols), np.empty(ncols))

    def _scratch(self) -> tuple[Working, Queue]:
        storage, (nobs, ncols) = self.design.storage, self.design.matrix.shape
        width, ncells = nobs + -nobs % LANES, len(storage.cells.starts) - 1
        gaps, rates, keys, masses = aligned(4, width)
        # If each row is its own cell, the two are never in use together.
        moves = rates if ncells == nobs else aligned(ncells + LANES)
        rows, owners = np.empty((2, nobs), np.uint32)
        tile = aligned(ncols, min(width, storage.dense_room))
        return Working(rows, tile, gaps, rates, moves), Queue(keys, masses, owners)

    def _newton(self, outcome: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """A better guess by Newton's method.

        In a large sample the loss is nearly smooth, and the simplex is slow from a distant start.
        """
        design, tau = self.design, self.tau
        resid = outcome - design.matrix @ coef
        share = min(0.3, max(0.03, 500 * design.ncols / design.nobs))
        band = np.quantile(np.abs(resid[:: 1 + design.nobs // 5000]), share) + 1e-100
        near = design.weights * (np.abs(resid) <= band)
        hessian = design.gram(near) + 0.02 * share * design.cross
        scores = design.weights * (tau - (resid < 0))
        loss = np.einsum("n,n", scores, resid)
        for _ in range(8):
            trial = coef + 2 * band * np.linalg.solve(hessian, design.transposed @ scores)
            resid, before = outcome - design.matrix @ trial, scores
            scores = design.weights * (tau - (resid < 0))
            if (lower := np.einsum("n,n", scores, resid)) >= loss:
                break
            coef, loss = trial, lower
            if np.count_nonzero(scores != before) < 3 * np.sqrt(design.nobs * design.ncols):
                break
        return coef


class _AbsorbingSolver:
    """The interior-point solver, for a design with absorbed fixed effects.

    Among tied solutions it ends at the lowest effects, so for the `highest` it solves -y at 1 -
    tau.
    """

    def __init__(self, design: Regression, tau: float, highest: bool) -> None:
        assert isinstance(design.effects, GroupEffects)
        self._effects, self._weights = design.effects, design.weights
        self._sign, self._tau = (-1, 1 - tau) if highest else (1, float(tau))
        self._border = border = design.border.columns.matrix
        self._transposed = design.border.columns.transposed
        self._columns = writable(border.indices, np.int32)
        self._starts = writable(border.indptr, np.int32)
        self._share = _FIRST_SHARE

    def solve(
        self, outcomes: np.ndarray, guesses: np.ndarray, places: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """It needs no `places`, since it gains little from a closer start."""
        effects, weights, sign = self._effects, self._weights, self._sign
        coefs, resids = sign * guesses, np.empty_like(outcomes)
        dummies = slice(len(effects.recode))
        coefs[:, dummies] = coefs[:, dummies] @ effects.recode.T
        for at, outcome in enumerate(outcomes):
            coefs[at], left = self._solve_one(sign * outcome, coefs[at])
            resids[at] = left + effects.by_observation(effects.room_below(left, weights, self._tau))
        coefs[:, dummies] = np.linalg.solve(effects.recode, coefs[:, dummies].T).T
        return sign * coefs, sign * resids

    def _solve_one(self, outcome: np.ndarray, coefs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the columns that are not absorbed, and the residuals.

        Only observations near their group's quantile take part, and the others keep their
        residual's sign. The solution is then checked on all observations, and the working set grows
        until the check passes.
        """
        border, groups, weights, tau = self._border, self._effects.groups, self._weights, self._tau
        refinements = 0
        while True:
            resids = outcome - border @ coefs
            around = self._effects.around_quantiles(resids, weights, tau)
            resids -= resids[around[1]][groups]
            sizes = _sorted_sizes(resids)
            usual = _usual(sizes)
            if not len(coefs):  # There is nothing to fit but the fixed effects.
                move, left = coefs, resids
                break
            found = self._try(resids, around, self._band(sizes), _OUTLYING * usual)
            if found is None and self._share >= 1:
                raise EstimationError(
                    "The quantile regression did not converge. Check the data for extreme values "
                    "and for variables that are almost collinear with the fixed effects."
                )
            if found is not None:
                move, left, is_optimal = found
                # The precision is relative to the start, which an outlier can put far away.
                was_far = is_optimal and usual > _OUTLYING * _usual(_sorted_sizes(left))
                if was_far and (refinements := refinements + 1) <= _MOST_REFINEMENTS:
                    coefs = coefs + move
                    continue
                if is_optimal:
                    break
                # A dummy with no observation in the working set can diverge, and spoil the start.
                if _loss(left, weights, tau) < _loss(resids, weights, tau):
                    coefs = coefs + move
            self._share *= _GROWTH
        self._share = max(_SHRINKAGE * min(self._share, 1), np.sqrt(len(coefs) / len(resids)))
        median, capped_mean = sizes[len(sizes) // 2], min(sizes.mean(), _OUTLYING * usual)
        left[np.abs(left) < _ZERO_RESIDUAL * median + 1e-11 * capped_mean] = 0
        return coefs + move, left

    def _band(self, sizes: np.ndarray) -> float:
        """The largest absolute residual in the working set, not counting each group's one zero."""
        share_at_zero = self._effects.count / len(self._weights)
        level = share_at_zero + (1 - share_at_zero) * self._share
        return sizes[int(level * len(sizes))] if level < 1 else np.inf

    def _try(
        self, resids: np.ndarray, around: np.ndarray, band: float, cap: float
    ) -> tuple[np.ndarray, np.ndarray, bool] | None:
        """Solve on the observations within `band`, or return None if they have no solution.

        Returns the change in the coefficients, the residuals, and whether all other observations
        kept their signs. In a group with one observation in the band, the effect just follows that
        observation. A residual beyond `cap` counts as `cap` in the loss that sets the precision.
        """
        effects, weights, tau = self._effects, self._weights, self._tau
        border, groups = self._border, effects.groups
        is_near = np.abs(resids) <= band
        is_open = (effects.totals(is_near) > 1) | (band == np.inf)
        is_near[around] = True
        is_near &= is_open[groups]
        sides = np.where(is_near, 0, weights * (tau - (resids < 0)))
        held, by_group, followed = sides.copy(), effects.totals(sides), around[1][~is_open]
        held[followed] -= by_group[~is_open]
        rows = np.flatnonzero(is_near)
        if not len(rows):
            return None
        entries = border.data, self._columns, self._starts[rows], self._starts[rows + 1]
        part = WorkingSet(*entries, (np.cumsum(is_open) - 1)[groups[rows]], weights[rows])
        rest = Held(
            self._transposed @ held,
            by_group[is_open],
            np.einsum("n,n", held, resids.clip(-cap, cap)),
        )
        moved = interior_point(part, resids[rows], tau, rest)
        if moved is None:
            return None
        left = resids - border @ moved[0]
        shifts = left[around[1]]
        shifts[is_open] = moved[1]
        left -= shifts[groups]
        return moved[0], left, not (sides * left < 0).any()


QuantileSolver = _SimplexSolver | _AbsorbingSolver


def _sorted_sizes(resids: np.ndarray) -> np.ndarray:
    """The absolute values of about 2,000 of the residuals."""
    return np.sort(np.abs(resids[:: 1 + len(resids) // 2000]))


def _usual(sizes: np.ndarray) -> float:
    """Their ninth decile, which neither outliers nor each group's exact fit can move.

    If even that is zero, as with an outcome that is nearly always zero, it is their mean.
    """
    return float(sizes[len(sizes) * 9 // 10] or sizes.mean())


def _loss(resids: np.ndarray, weights: np.ndarray, tau: float) -> float:
    return float(np.einsum("n,n,n", weights, resids, tau - (resids < 0)))
