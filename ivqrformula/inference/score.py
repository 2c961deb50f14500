"""The score statistic, which is chi-square at the true alpha however weak the instruments are.

No density enters its scale, so unlike the Wald statistic it does not sink to zero at far alpha.
"""

from __future__ import annotations

import numpy as np

from ..estimation.problem import Problem
from ..estimation.profile import Profile, ridged
from ..estimation.scores import degrees_of_freedom_factor, rank_scores
from ..sampling.independent import INDEPENDENT
from ..sampling.scheme import Sampling
from .window import Window

_FLOOR = 1e-9  # Of the usual variance. In a tiny sample the scores can all vanish.


class ScoreProfile(Profile):
    """S(alpha) = a'Z (tau (1 - tau) Z'Z)⁻¹ Z'a, with a the rank scores of y - D alpha on X, and Z
    what the window-weighted regression on X leaves of the instruments."""

    def __init__(self, problem: Problem, tau: float, sampling: Sampling = INDEPENDENT) -> None:
        super().__init__(problem, tau, problem.controls)
        self.sampling, self.window = sampling, Window(problem.design, tau)

    def on_pilot(self) -> ScoreProfile:
        return ScoreProfile(self.problem.pilot, self.tau)

    def measure(self, coefs: np.ndarray, resids: np.ndarray) -> tuple[np.ndarray, ...]:
        densities = np.array([self.window.relative_density(layer) for layer in resids])
        local = self.problem.within(densities[0])
        grams = local.design.gram(densities * local.weights)
        moments, variances = self.moments(local, resids, densities, grams)
        return moments, np.linalg.inv(ridged(variances)), np.ones(len(resids))

    def moments(
        self, local: Problem, resids: np.ndarray, densities: np.ndarray, grams: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Z'a and its variance, given the window's weights and W'FW for each stack row."""
        design, tau, k = local.design, self.tau, local.nexog
        partial = np.tile(np.eye(design.ncols)[:, k:], (len(resids), 1, 1))
        partial[:, :k] = -np.linalg.solve(grams[:, :k, :k], grams[:, :k, k:])

        def summed(scores: np.ndarray) -> np.ndarray:
            return np.einsum("wa,awp->ap", design.transposed @ (scores * design.weights).T, partial)

        scores = rank_scores(self.design, resids, tau)
        moments = summed(scores)
        known = partial.transpose(0, 2, 1) @ (tau * (1 - tau) * design.cross) @ partial
        if self.sampling.knows_variance(design):
            return moments, known * degrees_of_freedom_factor(self.design, densities)[:, None, None]
        pairs = zip(scores, densities, strict=True)
        unbiased = [self.sampling.leave_out_scores(self.design, *each, step=0.5) for each in pairs]
        variances = self.sampling.score_variance(design, np.array(unbiased), partial, centred=True)
        return moments, variances + _FLOOR * known
