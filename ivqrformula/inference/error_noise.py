"""The sampling error of the standard errors themselves, by the delta method.

At 1,000 rows and tau = 0.1 the window leaves a standard error uncertain by a sixth. One interval
hardly suffers. The largest of 17 t ratios finds the error that came out smallest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..sampling.independent import INDEPENDENT
from .fit import Fit
from .spread import symmetric
from .window import Window, mid_ranks

# It is about 1/sqrt(F), so this is reached only where a note calls the instruments weak. The delta
# method fails there, and one such quantile would widen the band at all the others without limit.
_MOST_NOISE = 0.5


def process_noise(
    fits: Sequence[Fit], rows: np.ndarray, cov: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The covariance of the log errors of `change @` the combinations `rows` of each fit."""
    noises = [fit.selection.padded(error_noise(fit.uncorrected, rows)) for fit in fits]
    return noise_cov(fits[0].whole_sampling.variance(np.hstack(noises)), cov, change)


def error_noise(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """What each row takes off the log standard error of each combination in `rows`.

    That error is inversely proportional to the mean density, which counts the rows within h of
    tau, and to the window's Jacobian in the combination's own direction.
    """
    problem, influence, resids = fit.problem, fit.influence, fit.resids
    window = Window(problem.design, fit.tau, fit.density.width)
    weights, h = problem.weights, window.spacing
    counted = weights * (
        np.abs(mid_ranks(resids, weights, window.tau - h, window.tau + h) - window.tau) <= h
    )
    shape = weights * window.relative_density(resids)
    moves = np.column_stack(
        [problem.structural_fit(step) for step in rows @ influence.cov(INDEPENDENT)]
    )
    jacobian = shape[:, None] * moves * (influence.design.matrix @ (rows @ influence.bread).T)
    mean_density = counted / max(counted.sum(), 1) - weights / problem.nobs
    return (
        jacobian / (jacobian.sum(axis=0) + 1e-300) + (mean_density - shape / shape.sum())[:, None]
    )


def noise_cov(square: np.ndarray, cov: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The covariance of the log standard errors of `change @ estimates`.

    `square` is that of the estimates' own, and `cov` that of the estimates. Each enters by its
    share of the variance.
    """
    shares = change * (change @ cov)
    shares /= shares.sum(axis=1, keepdims=True) + 1e-300
    noise = shares @ square @ shares.T
    scale = _MOST_NOISE / np.sqrt(np.maximum(np.diag(noise), _MOST_NOISE**2))
    return symmetric(noise * np.outer(scale, scale))
