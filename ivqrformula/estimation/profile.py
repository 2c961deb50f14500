"""A quadratic form m(alpha)' A m(alpha) that rests on the quantile regression of y - D alpha."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from typing_extensions import Self

from ..parallel import in_threads
from ..solver.quantile import QuantileSolver, first_guess, quantile_solver
from ..solver.regression import Regression
from .effort import THOROUGH, Effort
from .problem import Problem

_BATCH_CELLS = 200_000  # Residuals handled at once: enough to amortise Python, yet in cache.
_WORTH_A_THREAD = 2_000_000  # Trial values, times rows, times columns.


class Points(NamedTuple):
    """Evaluated trial values, one per row of each array."""

    alphas: np.ndarray
    coefs: np.ndarray  # b(alpha), on the conditioned columns.
    moments: np.ndarray  # m(alpha), which is zero in the population at the true alpha.
    matrices: np.ndarray  # A at that alpha.
    noise: np.ndarray  # The objective's expected size per moment at the true alpha.
    values: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Points:
        return Points(*(field[rows] for field in self))


def _joined(parts: list[Points]) -> Points:
    if len(parts) == 1:
        return parts[0]
    return Points(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


class Profile(ABC):
    """Evaluates the objective at trial alphas, and remembers them to warm-start the next ones.

    One search owns one profile, so nothing carries over from fit to fit.
    """

    effort: Effort = THOROUGH  # Of a search for its minimum.

    def __init__(self, problem: Problem, tau: float, design: Regression) -> None:
        self.problem, self.tau, self.design = problem, tau, design
        self.hints: Points | None = None  # Rough solutions to start from, until there are points.
        self._points: Points | None = None
        self._solvers = self._new_solvers()

    @abstractmethod
    def measure(self, coefs: np.ndarray, resids: np.ndarray) -> tuple[np.ndarray, ...]:
        """The moments, matrices and noise of a stack of regressions on `design`."""

    @abstractmethod
    def on_pilot(self) -> Profile:
        """A profile on the problem's subsample, in units of a chi-square statistic."""

    def fork(self) -> Self:
        """A profile that starts with these points. What it evaluates leaves this one as it is."""
        other = copy.copy(self)
        other._solvers = self._new_solvers()  # noqa: SLF001
        return other

    def _new_solvers(self) -> list[QuantileSolver]:
        """One for each half of a batch."""
        highest = self.problem.is_right_skewed
        return [quantile_solver(self.design, self.tau, highest) for _ in range(2)]

    @property
    def points(self) -> Points:
        """Everything evaluated so far, ordered by the first coordinate of alpha."""
        assert self._points is not None
        return self._points

    @property
    def evaluated(self) -> np.ndarray:
        """The first coordinate of every alpha so far."""
        return np.empty(0) if self._points is None else self._points.alphas[:, 0]

    def add(self, alphas: np.ndarray) -> bool:
        """Evaluate those values of one effect that are new, and say whether there were any."""
        new = np.setdiff1d(alphas, self.evaluated)
        if len(new):
            self.evaluate(new[:, None])
        return bool(len(new))

    def evaluate(self, alphas: np.ndarray) -> Points:
        """The objective at each row of `alphas`. Rows next to each other should be close."""
        # Whether to halve must not depend on the threads at hand, or the rounding would.
        work = len(alphas) * self.problem.nobs * self.problem.design.rank
        halve = len(alphas) > 1 and work > _WORTH_A_THREAD
        parts = np.array_split(alphas, 2) if halve else [alphas]
        walks = in_threads(
            lambda at: list(self._walk(self._solvers[at], parts[at])), range(len(parts))
        )
        new = _joined([batch for walk in walks for batch in walk])
        known = new if self._points is None else _joined([self._points, new])
        self._points = known.take(np.lexsort(known.alphas.T[::-1]))
        return new

    def _walk(self, solver: QuantileSolver, alphas: np.ndarray) -> Iterator[Points]:
        """Yield the points of successive batches, each corrected by the last one's miss."""
        size, miss = batch_size(self.problem), np.zeros(self.design.ncols)
        guesses = self._guess(alphas)
        for first in range(0, len(alphas), size):
            batch = slice(first, first + size)
            points = self._solve(solver, alphas[batch], guesses[batch] + miss)
            miss = points.coefs[-1] - guesses[batch][-1]
            yield points

    @cached_property
    def _slope(self) -> np.ndarray:
        """How least squares' coefficients fall as alpha rises."""
        if self.design is self.problem.design:
            return self.problem.mean_first_stage.T
        return self.design.least_squares(self.problem.net_endog).T

    def _guess(self, alphas: np.ndarray) -> np.ndarray:
        """Coefficients interpolated between known points, or carried on from the nearest."""
        problem, known = self.problem, self._points or self.hints
        slope = self._slope
        if known is None:
            start = first_guess(self.design, problem.shifted_outcomes(alphas[0]), self.tau)
            return start - (alphas - alphas[0]) @ slope
        level = known.coefs + known.alphas @ slope
        if problem.nendog > 1:
            steps = (alphas[:, None] - known.alphas) * problem.endog_variation.std(axis=0)
            return level[(steps**2).sum(axis=2).argmin(axis=1)] - alphas @ slope
        place = np.interp(alphas[:, 0], known.alphas[:, 0], np.arange(len(level)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        share = (place - below)[:, None]
        return level[below] * (1 - share) + level[above] * share - alphas @ slope

    def _solve(self, solver: QuantileSolver, alphas: np.ndarray, guesses: np.ndarray) -> Points:
        coefs, resids = solver.solve(self.problem.shifted_outcomes(alphas), guesses)
        moments, matrices, noise = self.measure(coefs, resids)
        values = np.einsum("ap,apq,aq->a", moments, matrices, moments)
        return Points(alphas, coefs, moments, matrices, noise, np.maximum(values, 0))


def batch_size(problem: Problem) -> int:
    """How many trial values to solve and measure at once."""
    nobs, ncols = problem.design.matrix.shape
    size = max(1, _BATCH_CELLS // max(nobs, ncols**2)) if problem.effects.stacks else 1
    return size - size % 16 if size > 16 else size  # Whole vector registers in the Gram matrices.


def ridged(matrices: np.ndarray) -> np.ndarray:
    """Keep a stack of matrices invertible where a subsample leaves a column without rows."""
    diagonals = np.einsum("aii->ai", matrices)
    diagonals += 1e-13 * diagonals + 1e-20 * diagonals.max(axis=1, keepdims=True) + 1e-250
    return matrices
