"""A first-stage test that needs no other instrument to identify the model.

Under the null the true alpha satisfies both the exclusion restrictions and delta = 0, so the test
asks whether any alpha does: T = min over alpha of S(alpha) + F(alpha).
"""

from __future__ import annotations

import numpy as np

from ..estimation.effort import BRIEF
from ..estimation.problem import Problem
from ..estimation.search import minimise
from ..estimation.search_range import search_range_for
from ..sampling.independent import INDEPENDENT
from ..sampling.scheme import Sampling
from .score import ScoreProfile

_EXACT = 1e-6  # A first-stage residual is at least this share of D's spread, so F is never 0 / 0.


class RelevanceProfile(ScoreProfile):
    """S(alpha) + F(alpha), where F is the Wald statistic of the columns of W at `positions`, in
    the window of the residuals of y - D alpha on X."""

    effort = BRIEF

    def __init__(
        self,
        problem: Problem,
        tau: float,
        sampling: Sampling,
        positions: np.ndarray,
        column: int,
    ) -> None:
        super().__init__(problem, tau, sampling)
        self.positions, self.column = positions, column

    def on_pilot(self) -> RelevanceProfile:
        return RelevanceProfile(
            self.problem.pilot, self.tau, INDEPENDENT, self.positions, self.column
        )

    def moments(
        self, local: Problem, resids: np.ndarray, densities: np.ndarray, grams: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        design, endog = local.design, local.endog_variation[:, self.column]
        sums = (design.transposed @ (densities * (design.weights * endog)).T).T
        inverses = np.linalg.inv(grams)
        coefs = np.einsum("avw,aw->av", inverses, sums)
        left = endog - (design.matrix @ coefs.T).T
        tested = self.problem.transform[self.positions]
        tested = tested / np.linalg.norm(tested, axis=1, keepdims=True) / endog.std()
        bread = inverses @ tested.T
        cov = self.sampling.score_variance(design, densities * left, bread)
        cov += (_EXACT * endog.std()) ** 2 * tested @ bread

        scores, score_variances = super().moments(local, resids, densities, grams)
        p, size = scores.shape[1], scores.shape[1] + len(tested)
        units = np.sqrt(design.nobs)  # Brings both blocks to a like size.
        variances = np.zeros((len(resids), size, size))
        variances[:, :p, :p] = score_variances / units**2
        variances[:, p:, p:] = cov * units**2
        return np.hstack([scores / units, coefs @ tested.T * units]), variances


def relevance_statistic(
    problem: Problem, tau: float, sampling: Sampling, positions: np.ndarray, column: int
) -> float:
    """T, which has p + q - r degrees of freedom."""
    profile = RelevanceProfile(problem, tau, sampling, positions, column)
    return minimise(profile, search_range_for(problem, tau))
