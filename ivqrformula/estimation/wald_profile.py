"""The inverse quantile regression objective, gamma(alpha)' A gamma(alpha)."""

from __future__ import annotations

import numpy as np

from ..sampling.independent import INDEPENDENT
from ..sampling.scheme import Sampling
from ..solver.quantile import first_guess, quantile_solver
from .density import hall_sheather, inside_unit_interval, kernel_bandwidth, kernel_density, spread
from .problem import Problem
from .profile import Profile, ridged
from .scores import quantile_score

Weighting = str | np.ndarray


class WaldProfile(Profile):
    """The moments are gamma, the instruments' coefficients in the regression on [X Z]."""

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
        """The gamma block of J⁻¹ Var(score) J⁻¹, with Powell's kernel estimate of J."""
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
        """The gamma block of tau (1 - tau) s² (W'W)⁻¹, with s the Siddiqui sparsity."""
        design, tau = self.problem.design, self.tau
        h = inside_unit_interval(tau, hall_sheather(tau, design.nobs))
        mean_fit = []
        for level in (tau - h, tau + h):
            guesses = np.tile(first_guess(design, resids[0], level), (len(resids), 1))
            left = quantile_solver(design, level).solve(resids, guesses)[1]
            mean_fit.append((resids - left) @ design.weights / design.nobs)
        sparsity = (mean_fit[1] - mean_fit[0]) / (2 * h)
        sparsity = np.maximum(sparsity, 1e-6 * spread(resids, design.weights))
        bread = np.linalg.inv(design.cross)[self.problem.nexog :]
        return tau * (1 - tau) * sparsity[:, None, None] ** 2 * (bread @ design.meat @ bread.T)
