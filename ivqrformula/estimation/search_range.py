"""Where to look for alpha: a centre and a scale taken from the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..solver.quantile import quantile_fit
from .density import spread
from .problem import Problem


class SearchRange(NamedTuple):
    """alpha = centre + axes @ tan(angles), which maps a bounded box onto every alpha.

    The centre is plain quantile regression. One unit along an axis adds as much spread to
    y - D alpha as its residuals have there, so the profile is about equally rough at every angle,
    whatever the units of the data.
    """

    centre: np.ndarray
    axes: np.ndarray
    inverse_axes: np.ndarray
    scale: float  # That of the residuals at the centre, in the outcome's units.
    limit: float = 1000.0  # How many units out a search may go.

    def alphas(self, angles: np.ndarray) -> np.ndarray:
        return self.centre + np.tan(angles).reshape(-1, len(self.centre)) @ self.axes.T

    def angles(self, alphas: np.ndarray) -> np.ndarray:
        return np.arctan((alphas - self.centre) @ self.inverse_axes.T)

    def distances(self, alphas: np.ndarray) -> np.ndarray:
        return np.abs((alphas - self.centre) @ self.inverse_axes.T).max(axis=1)

    def is_at_edge(self, alphas: np.ndarray) -> np.ndarray:
        return self.distances(alphas) > 0.99 * self.limit


def plain_fit(problem: Problem, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and residuals of the quantile regression of y on W."""
    pilot = problem.pilot
    guess = None if pilot is problem else quantile_fit(pilot.design, pilot.net_outcome, tau)[0]
    return quantile_fit(problem.design, problem.net_outcome, tau, guess, problem.is_right_skewed)


def search_range_for(problem: Problem, tau: float) -> SearchRange:
    """The range for a model at a quantile."""
    sample = problem.pilot
    coefs, resids = plain_fit(sample.exogenous, tau)
    centre = (sample.exogenous.transform @ coefs)[problem.nexog :]
    variation = sample.endog_variation
    # einsum, unlike BLAS, rounds the same way whatever threads a worker has.
    covariance = np.einsum("ni,nj,n->ij", variation, variation, sample.weights) / sample.nobs
    axes = np.linalg.inv(np.linalg.cholesky(covariance)).T
    # Mean absolute size, in normal units, so that a few huge values of D do not shrink the range.
    sizes = np.einsum("n,ni->i", sample.weights, np.abs(variation @ axes)) / sample.nobs
    axes /= np.sqrt(np.pi / 2) * sizes
    scale = spread(resids[None], sample.weights).item()
    axes *= scale
    return SearchRange(centre, axes, np.linalg.inv(axes), scale)
