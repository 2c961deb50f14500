"""The paper's estimate of the density: a difference quotient of two more fits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimation.density import hall_sheather, inside_unit_interval, quantiles, spread
from ..estimation.estimator import Estimate
from ..estimation.inverse import ended_at_edge
from ..estimation.problem import Problem
from ..parallel import in_threads

DEFAULT_CAP = 5.0


class Sparsity(NamedTuple):
    """The weights before any cap, and how they came about."""

    values: np.ndarray
    bandwidth: float
    at_edge: bool  # Whether a neighbouring fit ended at the edge of its search.


def sparsity_weights(problem: Problem, fit: Estimate, bandwidth: float | None = None) -> Sparsity:
    """The difference quotient of two full IVQR fits at tau ± H (the paper's equation for f)."""
    fit = fit.uncorrected
    tau, estimator = fit.tau, fit.estimator.as_asked()
    wide = inside_unit_interval(tau, bandwidth or 2 * hall_sheather(tau, problem.nobs))
    low, high = in_threads(lambda level: estimator.fit(problem, level), [tau - wide, tau + wide])
    gaps = low.inner_residuals(problem) - high.inner_residuals(problem)
    scale = spread(fit.inner_residuals(problem)[None], problem.weights).item()
    at_edge = ended_at_edge(low) or ended_at_edge(high)
    return Sparsity(sparsity_density(gaps, wide, scale), wide, at_edge)


def sparsity_density(gaps: np.ndarray, bandwidth: float, scale: float) -> np.ndarray:
    """f = 2H / gap between the fitted quantiles at tau ± H; zero where they touch or cross.

    `scale` is the spread of the residuals, against which a gap counts as zero.
    """
    apart = gaps > 1e-7 * scale * bandwidth
    return np.divide(2 * bandwidth, gaps, out=np.zeros_like(gaps), where=apart)


def capped(density: np.ndarray, weights: np.ndarray, cap: float | None) -> np.ndarray:
    """Limit the density to `cap` times its median positive value."""
    positive = density > 0
    if cap is None or not positive.any():
        return density
    median = quantiles(density[None, positive], weights[positive], np.array([0.5]))
    return np.minimum(density, cap * median.item())
