"""The objective of inverse quantile regression, as a function of the effect alpha.

A `Profile` runs the quantile regression of y - D alpha at trial values of alpha, turns each into
moments m and a weighting matrix A, and keeps the objective m' A m in its `Points`. `WaldProfile` is
the estimator's objective. The score tests are other profiles. `search.py` chooses the trial values.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from typing_extensions import Self

from ..parallel import in_threads, limited
from ..sampling.schemes import INDEPENDENT, Sampling
from ..solver.quantile import QuantileSolver, first_guess, quantile_solver
from ..solver.regression import Regression
from .density import (
    hall_sheather,
    inside_unit_interval,
    kernel_bandwidth,
    kernel_density,
    quantile_score,
    residual_scale,
)
from .problem import Problem

_BATCH_RESIDUALS = 200_000  # Enough at once to hide Python's overhead, yet they fit in the cache.
# Trial values times observations times columns. Less work does not repay starting a thread.
_WORK_FOR_TWO_THREADS = 2_000_000
_MOST_FOR_TWO_THREADS = 4_000_000  # Observations. Each thread needs a dozen arrays of that length.
_LONGEST_SCAN = 50  # Trial values. On a finer grid, extrapolating the last step only adds noise.


class SearchSettings(NamedTuple):
    """How thoroughly `search.py` looks for a minimum."""

    # One endogenous regressor.
    scan_stride: int  # The scan takes every point (1), or every second point (2).
    tolerance: float  # The relative error allowed in a minimum that is clearly above zero.
    # Several endogenous regressors.
    grid_side: int  # The number of scan points along each of two axes.
    starts: int  # How many of the scan's lowest points start a descent.
    radii: tuple[float, ...]  # The stencil's radius in each round, in standard errors.
    diagonals: bool  # Whether the stencil for two regressors includes its corners.
    fewest_rounds: int  # How many rounds a descent gets before it may be stopped early.


# Both are in standard errors. The first rounds travel: they halve the radius, and try each radius
# twice because one move may not reach the minimum. The last rounds only add digits, and shrink
# faster, down to a distance that is of no statistical importance.
_TRAVELLING_RADII = (2, 2, 1, 1, 0.5, 0.5, 0.25, 0.25)
_POLISHING_RADII = (0.1, 0.05, 0.02, 5e-3, 1e-3, 1e-4)

# For an estimate, where the minimiser matters. The scan costs about as much as the descents.
ESTIMATE_SEARCH = SearchSettings(
    scan_stride=1,
    tolerance=0,
    grid_side=15,
    starts=4,
    radii=_TRAVELLING_RADII + _POLISHING_RADII,
    diagonals=True,
    fewest_rounds=3,
)
# For a test statistic, where only the value of the minimum matters, so nothing is polished.
TEST_SEARCH = SearchSettings(
    scan_stride=2,
    tolerance=0.1,
    grid_side=7,
    starts=2,
    radii=(2, 1, 1, 0.5, 0.5, 0.25),
    diagonals=False,
    fewest_rounds=1,
)


class Points(NamedTuple):
    """Evaluated trial values, one per row of each array."""

    alphas: np.ndarray
    coefs: np.ndarray  # b(alpha), on the conditioned columns.
    moments: np.ndarray  # m(alpha), which is zero in the population at the true alpha.
    matrices: np.ndarray  # A at that alpha.
    noise: np.ndarray  # The objective's expected size per moment at the true alpha.
    values: np.ndarray  # The objective, m' A m.

    def take(self, rows: np.ndarray | slice) -> Points:
        return Points(*(field[rows] for field in self))


class Profile(ABC):
    """An objective m(alpha)' A m(alpha), with every trial value that has been evaluated so far.

    Earlier solutions are the starting values for later ones. Each search has its own profile, so
    nothing carries over from one fit to the next.
    """

    settings: SearchSettings = ESTIMATE_SEARCH

    def __init__(self, problem: Problem, tau: float, design: Regression) -> None:
        self.problem, self.tau, self.design = problem, tau, design
        self.starting_points: Points | None = (
            None  # Starting values from a subsample, for the first points.
        )
        self._points: Points | None = None
        self._solvers = self._new_solvers()

    @abstractmethod
    def measure(self, coefs: np.ndarray, resids: np.ndarray) -> tuple[np.ndarray, ...]:
        """The moments, matrices and noise of a stack of regressions on `design`."""

    @abstractmethod
    def on_pilot(self) -> Profile:
        """A profile on the problem's subsample, in units of a chi-square statistic."""

    def fork(self) -> Self:
        """A copy with these points, whose evaluations do not change this profile."""
        other = copy.copy(self)
        other._solvers = self._new_solvers()  # noqa: SLF001
        return other

    def _new_solvers(self) -> list[QuantileSolver]:
        """Two solvers, one for each of the threads that may share a batch."""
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
        halve = len(alphas) > 1 and work > _WORK_FOR_TWO_THREADS
        is_scan = self._is_scan(alphas)
        parts = np.array_split(np.arange(len(alphas)), 2 if halve or is_scan else 1)
        if is_scan:  # Outwards from the middle, where the regressions are easiest.
            parts[0] = parts[0][::-1]
        with limited(single_threaded=not halve or self.problem.nobs > _MOST_FOR_TWO_THREADS):
            walks = in_threads(
                lambda at: list(self._walk(self._solvers[at], alphas[parts[at]], is_scan)),
                range(len(parts)),
            )
        new = _joined([batch for walk in walks for batch in walk])
        new = new.take(np.concatenate(parts)) if is_scan else new
        known = new if self._points is None else _joined([self._points, new])
        self._points = known.take(np.lexsort(known.alphas.T[::-1]))
        return new

    def _is_scan(self, alphas: np.ndarray) -> bool:
        """Whether these are the first values of one effect, with no solutions to start between."""
        is_first = self._points is None and self.starting_points is None
        return is_first and alphas.shape[1] == 1 and 2 < len(alphas) <= _LONGEST_SCAN

    def _walk(self, solver: QuantileSolver, alphas: np.ndarray, is_scan: bool) -> Iterator[Points]:
        """Yield the points of successive batches, correcting each guess by the last one's error."""
        nobs, ncols = self.problem.design.matrix.shape
        # With absorbed effects, each trial value needs a within transformation of its own.
        size = 1 if self.problem.effects.count else max(1, _BATCH_RESIDUALS // max(nobs, ncols**2))
        guess_error = np.zeros(self.design.ncols)
        guesses = self._guess(alphas)
        for first in range(0, len(alphas), size):
            batch = slice(first, first + size)
            points = self._solve(solver, alphas[batch], guesses[batch] + guess_error, is_scan)
            guess_error = points.coefs[-1] - guesses[batch][-1]
            yield points

    @cached_property
    def _slope(self) -> np.ndarray:
        """How the least-squares coefficients of y - D alpha fall as alpha rises."""
        if self.design is self.problem.design:
            return self.problem.mean_first_stage.T
        return self.design.least_squares(self.problem.net_endog).T

    def _guess(self, alphas: np.ndarray) -> np.ndarray:
        """Starting values, interpolated between known points or extrapolated from the nearest."""
        problem, known, slope = self.problem, self._points or self.starting_points, self._slope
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

    def _solve(
        self, solver: QuantileSolver, alphas: np.ndarray, guesses: np.ndarray, is_scan: bool
    ) -> Points:
        outcomes = self.problem.shifted_outcomes(alphas)
        coefs, resids = solver.solve(outcomes, guesses, alphas[:, 0] if is_scan else None)
        moments, matrices, noise = self.measure(coefs, resids)
        values = np.einsum("ap,apq,aq->a", moments, matrices, moments)
        return Points(alphas, coefs, moments, matrices, noise, np.maximum(values, 0))


Weighting = str | np.ndarray


class WaldProfile(Profile):
    """The objective gamma(alpha)' A gamma(alpha) of Chernozhukov and Hansen (2006).

    gamma(alpha) holds the instruments' coefficients in the quantile regression of y - D alpha on [X
    Z]. With the "robust" or "iid" weighting, A is the inverse of gamma's covariance V, and the
    objective is a Wald statistic. With a fixed A, `noise` = trace(A V) / p gives the objective's
    scale.
    """

    def __init__(
        self,
        problem: Problem,
        tau: float,
        weighting: Weighting = "robust",
        sampling: Sampling = INDEPENDENT,
    ) -> None:
        super().__init__(problem, tau, problem.design)
        self.weighting, self.sampling = weighting, sampling

    def on_pilot(self) -> WaldProfile:
        return WaldProfile(self.problem.pilot, self.tau)

    def measure(self, coefs: np.ndarray, resids: np.ndarray) -> tuple[np.ndarray, ...]:
        problem, k = self.problem, self.problem.nexog
        named = self.weighting if isinstance(self.weighting, str) else None
        if named == "iid":
            variances = self._iid_variances(resids)
        else:
            variances = self._robust_variances(resids)
        if named:
            return coefs[:, k:], np.linalg.inv(variances), np.ones(len(coefs))
        recode = problem.transform[k:, k:]
        matrices = np.broadcast_to(recode.T @ self.weighting @ recode, variances.shape)
        return coefs[:, k:], matrices, np.einsum("apq,aqp->a", matrices, variances) / problem.ninstr

    def _robust_variances(self, resids: np.ndarray) -> np.ndarray:
        """The gamma block of J⁻¹ Var(score) J⁻¹, with Powell's (1991) kernel estimate J = W'FW."""
        design, tau = self.problem.design, self.tau
        bandwidths = kernel_bandwidth(resids, design.weights, tau)
        density = kernel_density(resids, bandwidths)
        if design.is_weighted:
            density *= design.weights
        design = design.within(density[0])
        picker = np.eye(design.ncols)[None, :, self.problem.nexog :]
        # With tied outcomes the kernel can hold no observation in which an instrument varies.
        floor = 1e-30 * self.problem.design.cross / bandwidths[:, None, None]
        bread = np.linalg.solve(ridged(design.gram(density) + floor), picker)
        if self.sampling.knows_variance(design):
            return ridged(bread.transpose(0, 2, 1) @ (tau * (1 - tau) * design.cross) @ bread)
        return ridged(self.sampling.score_variance(design, quantile_score(resids, tau), bread))

    def _iid_variances(self, resids: np.ndarray) -> np.ndarray:
        """The gamma block of tau (1 - tau) s² (W'W)⁻¹ (Koenker and Bassett 1978).

        The sparsity s is Siddiqui's (1960) difference quotient, (Q(tau + h) - Q(tau - h)) / 2h,
        where Q is the fitted quantile at the mean of W.
        """
        design, tau = self.problem.design, self.tau
        h = inside_unit_interval(tau, hall_sheather(tau, design.nobs))
        mean_fit = []
        for level in (tau - h, tau + h):
            guesses = np.tile(first_guess(design, resids[0], level), (len(resids), 1))
            left = quantile_solver(design, level).solve(resids, guesses)[1]
            mean_fit.append((resids - left) @ design.weights / design.nobs)
        sparsity = (mean_fit[1] - mean_fit[0]) / (2 * h)
        sparsity = np.maximum(sparsity, 1e-6 * residual_scale(resids, design.weights))
        bread = np.linalg.inv(design.cross)[self.problem.nexog :]
        return tau * (1 - tau) * sparsity[:, None, None] ** 2 * (bread @ design.meat @ bread.T)


def _joined(parts: list[Points]) -> Points:
    return Points(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


def ridged(matrices: np.ndarray) -> np.ndarray:
    """Add a tiny ridge in place, for when a subsample has no observations on some column."""
    diagonals = np.einsum("aii->ai", matrices)
    diagonals += 1e-13 * diagonals + 1e-20 * diagonals.max(axis=1, keepdims=True) + 1e-250
    return matrices
