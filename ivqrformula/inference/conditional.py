"""Andrews and Mikusheva's (2016) conditional test, which spends nothing on spare instruments.

Its statistic is QLR(a) = S(a) - min S. The critical value is simulated, given the part of the
moments at every other trial value that is independent of those at a.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import ndtri

from ..estimation.scores import quantile_score
from ..estimation.search_line import predicted_minima
from ..estimation.search_range import SearchRange
from .robust_set import RobustSet, cut
from .score import ScoreProfile

_DRAWS = 1024  # Evenly spread ones, which are worth several times as many random ones.
_FINER = 40  # Further trial values. S is jagged, so its minimum needs closer ones than its shape.


def finer(profile: ScoreProfile, search_range: SearchRange) -> ScoreProfile:
    """A fork with more values, spread evenly over the intervals that could hold an accepted one."""
    points, law = profile.points, profile.sampling.law
    angles = search_range.angles(points.alphas)[:, 0]
    lowest = predicted_minima(points)[1] ** 2
    excess = law.excess(lowest, min(points.values.min(), lowest.min()))
    is_open = excess <= law.critical_value(0.95, profile.problem.ninstr)
    covered = np.r_[0, np.cumsum(np.diff(angles) * is_open)]
    new = np.interp((np.arange(_FINER) + 0.5) / _FINER * covered[-1], covered, angles)
    profile = profile.fork()
    profile.add(search_range.alphas(new))
    return profile


class ConditionalTest:
    """The test at each trial value of a score profile, given the moments at all the others."""

    def __init__(self, profile: ScoreProfile, seed: int) -> None:
        self.profile, self.points, self.law = profile, profile.points, profile.sampling.law
        self._excess = self.law.excess(self.points.values, self.points.values.min())
        self._whitened, self._correlations = self._standardised()
        levels = _even_draws(profile.problem.ninstr + 1, seed)
        # Draws of the standardised moments at the true value, and of their estimated variance.
        self._normals = ndtri(levels[1:]).astype(np.float32)
        self._variances = self.law.variance_quantiles(levels[0], profile.problem.ninstr)

    def test(self, alpha: np.ndarray) -> tuple[float, np.ndarray]:
        """QLR at one of the profile's trial values, and draws of it under the null."""
        at = int(np.abs(self.points.alphas - alpha).sum(axis=1).argmin())
        return float(self._excess[at]), self._null_draws(at)

    def accepted(self, level: float, search_range: SearchRange) -> RobustSet:
        """No critical value is above the score test's, so far points need no draws."""
        highest = self.law.critical_value(level, self.profile.problem.ninstr)
        near = np.flatnonzero(self._excess <= highest)
        draws = np.array([self._null_draws(at) for at in near.tolist()])
        found = np.minimum(np.quantile(draws, level, axis=1), highest)
        critical = np.interp(np.arange(len(self._excess)), near, found)
        # Far out, the statistic is straight in the angle and not in alpha.
        in_angles = cut(search_range.angles(self.points.alphas)[:, 0], self._excess, critical)
        ends = np.ravel(in_angles.intervals)
        ends[np.isfinite(ends)] = search_range.alphas(ends[np.isfinite(ends)])[:, 0]
        intervals = list(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
        return RobustSet(intervals, self.points.alphas[:, 0], self._excess, critical)

    def _standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """The moments with unit variance, and their correlation between any two trial values.

        The p x p correlation of two trial values is taken as one number: its mean eigenvalue.
        """
        profile, points = self.profile, self.points
        design, k = profile.problem.design, profile.problem.nexog
        partial = np.linalg.inv(design.cross)[:, k:]
        root = np.linalg.cholesky(partial[k:])  # root' makes the instruments orthonormal.
        unroot = np.linalg.inv(root)
        sizes, vectors = np.linalg.eigh(unroot @ points.matrices @ unroot.T)
        turned = np.einsum("apq,ap->aq", vectors, points.moments @ root)
        whitened = np.einsum("apq,aq->ap", vectors, np.sqrt(np.maximum(sizes, 0)) * turned)

        scores = np.array([self._scores(at) for at in range(len(points.alphas))])
        onto = partial @ unroot.T
        traces = profile.sampling.over_ways(lambda way: way.score_traces(design, scores, onto))
        scale = np.sqrt(np.diag(traces)) + 1e-150
        return whitened, np.clip(traces / scale / scale[:, None], -1, 1)

    def _scores(self, at: int) -> np.ndarray:
        """tau - 1{u < 0} at a trial value, in a type that takes little memory."""
        design, tau = self.profile.design, self.profile.tau
        resids = self.profile.problem.shifted_outcomes(self.points.alphas[at])
        resids -= design.matrix @ self.points.coefs[at]
        resids -= design.effects.by_row(design.effects.quantiles(resids, design.weights, tau))
        return quantile_score(resids, tau).astype(np.float16)

    def _null_draws(self, at: int) -> np.ndarray:
        """QLR of h + rho xi, where h = g - rho g(a) is held fixed and xi is standard normal."""
        normals, variances = self._normals, self._variances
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
