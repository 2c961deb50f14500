"""Andrews and Mikusheva's (2016) conditional test, which spends nothing on spare instruments.

Its statistic is QLR(a) = S(a) - min S. The critical value is simulated, given the part of the
moments at every other trial value that is independent of those at a.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import ndtri

from ..estimation.problem import Problem
from ..estimation.profile import Points
from ..estimation.scores import quantile_score
from ..estimation.search import minimise
from ..estimation.search_line import predicted_minima
from ..estimation.search_range import SearchRange
from ..sampling.scheme import Sampling
from .robust_set import INFINITY, RobustSet, cut
from .score import ScoreProfile

_DRAWS = 1024  # Evenly spread ones, which are worth several times as many random ones.
_LINE = np.r_[-np.arctan([INFINITY, 100]), np.linspace(-1.52, 1.52, 20), np.arctan([100, INFINITY])]
_ZOOMS = (16, 40)  # Points laid over the values that may be accepted, in each round.


class ConditionalTest(ScoreProfile):
    """The score statistic on one grid of trial values, with the scores behind it."""

    def __init__(
        self,
        problem: Problem,
        tau: float,
        sampling: Sampling,
        search_range: SearchRange,
        seen: np.ndarray,
    ) -> None:
        """The grid is fine where the set may lie. It holds the rows of `seen`."""
        super().__init__(problem, tau, sampling)
        self._scores: dict[bytes, np.ndarray] = {}
        if problem.nendog == 1:
            self._lay_grid(search_range, seen)
        else:
            minimise(self, search_range)
            self.evaluate(seen)
        self._whitened, self._correlations = self._standardised(self.points)
        self._excess = sampling.law.excess(self.points.values, self.points.values.min())
        self._scores.clear()

    def remember(self, alphas: np.ndarray, resids: np.ndarray) -> None:
        scores = quantile_score(resids, self.tau).astype(np.float16)
        self._scores.update(zip((alpha.tobytes() for alpha in alphas), scores, strict=True))

    def test(self, alpha: np.ndarray, seed: int) -> tuple[float, np.ndarray]:
        """QLR at a trial value that was `seen`, and draws of it under the null."""
        at = int(np.abs(self.points.alphas - alpha).sum(axis=1).argmin())
        return float(self._excess[at]), self._null_draws(at, *self._normals(seed))

    def accepted(self, level: float, seed: int) -> RobustSet:
        """No critical value is above the score test's, so far points need no draws."""
        highest = self.sampling.law.critical_value(level, self.problem.ninstr)
        near, normals = np.flatnonzero(self._excess <= highest), self._normals(seed)
        draws = np.array([self._null_draws(at, *normals) for at in near.tolist()])
        found = np.minimum(np.quantile(draws, level, axis=1), highest)
        critical = np.interp(np.arange(len(self._excess)), near, found)
        return cut(self.points.alphas[:, 0], self._excess, critical)

    def _lay_grid(self, search_range: SearchRange, seen: np.ndarray) -> None:
        alphas = np.unique(np.r_[search_range.alphas(_LINE), seen])[:, None]
        if self.problem.pilot is not self.problem:
            self.hints = self.on_pilot().evaluate(alphas)
        self.evaluate(alphas)
        highest = self.sampling.law.critical_value(0.95, self.problem.ninstr)
        for count in _ZOOMS:
            points = self.points
            angles = search_range.angles(points.alphas)[:, 0]
            lowest = predicted_minima(points)[1] ** 2
            least = min(points.values.min(), lowest.min())
            # The new points are spread evenly over the intervals that could hold an accepted one.
            is_open = self.sampling.law.excess(lowest, least) <= highest
            covered = np.r_[0, np.cumsum(np.diff(angles) * is_open)]
            new = np.interp((np.arange(count) + 0.5) / count * covered[-1], covered, angles)
            self.evaluate(np.setdiff1d(search_range.alphas(new), self.evaluated)[:, None])
            if is_open.all():  # There is nothing to close in on.
                return

    def _standardised(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The moments with unit variance, and their correlation between any two trial values.

        The p x p correlation of two trial values is taken as one number: its mean eigenvalue.
        """
        design, k = self.problem.design, self.problem.nexog
        partial = np.linalg.inv(design.cross)[:, k:]
        root = np.linalg.cholesky(partial[k:])  # root' makes the instruments orthonormal.
        unroot = np.linalg.inv(root)
        sizes, vectors = np.linalg.eigh(unroot @ points.matrices @ unroot.T)
        turned = np.einsum("apq,ap->aq", vectors, points.moments @ root)
        whitened = np.einsum("apq,aq->ap", vectors, np.sqrt(np.maximum(sizes, 0)) * turned)

        scores = np.array([self._scores[alpha.tobytes()] for alpha in points.alphas])
        onto = partial @ unroot.T
        traces = self.sampling.over_ways(lambda way: way.score_traces(design, scores, onto))
        scale = np.sqrt(np.diag(traces)) + 1e-150
        return whitened, np.clip(traces / scale / scale[:, None], -1, 1)

    def _normals(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the standardised moments at the true value, and of their estimated variance."""
        count = self.problem.ninstr
        levels = _even_draws(count + 1, seed)
        variances = self.sampling.law.variance_quantiles(levels[0], count)
        return ndtri(levels[1:]).astype(np.float32), variances

    def _null_draws(self, at: int, normals: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """QLR of h + rho xi, where h = g - rho g(a) is held fixed and xi is standard normal."""
        rho = self._correlations[at][:, None]
        fixed = self._whitened - rho * self._whitened[at]
        # S*(a) - S*(other) = (1 - rho²) xi'xi - 2 rho h'xi - h'h, as one product of matrices.
        loadings = np.hstack([1 - rho**2, -2 * rho * fixed, -(fixed**2).sum(axis=1, keepdims=True)])
        powers = np.vstack([(normals**2).sum(axis=0), normals, np.ones_like(normals[0])])
        return np.maximum((loadings.astype(np.float32) @ powers).max(axis=0), 0) / variances


@functools.lru_cache(maxsize=8)
def _even_draws(dimensions: int, seed: int) -> np.ndarray:
    """A scrambled Sobol sequence and its mirror image, with a row for each dimension.

    The first row, for the variance, is not mirrored, so that negated moments meet the same draws.
    """
    from scipy.stats import qmc

    half = qmc.Sobol(dimensions, seed=seed).random(_DRAWS // 2).T.clip(1e-12, 1 - 1e-12)
    return np.hstack([half, np.vstack([half[:1], 1 - half[1:]])])
