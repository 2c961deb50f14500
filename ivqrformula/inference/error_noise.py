"""Two kinds of noise that the influence function leaves out, and that a sup test would find.

At 1,000 rows and tau = 0.1 the window leaves a standard error uncertain by a sixth. One interval
hardly suffers. The largest of 17 t ratios finds the error that came out smallest. And a
quantile estimate has a jitter of its own, which stands out in a difference between close estimates.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..sampling.independent import INDEPENDENT
from .fit import Fit
from .window import Window, mid_ranks

_JITTER = 2 / 3  # Theory gives the order only. This constant fits simulations at 1,000 rows.


def process_noise(
    fits: Sequence[Fit], rows: np.ndarray, cov: np.ndarray, change: np.ndarray
) -> Noise:
    """For `change @` the combinations `rows` of each fit, whose covariance is `cov`."""
    square = fits[0].sampling.variance(np.hstack([error_noise(fit, rows) for fit in fits]))
    jitters = np.concatenate([jitter(fit, rows) for fit in fits])
    return Noise(change * jitters @ change.T, noise_cov(square, cov, change))


def jitter(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """The variance of the Bahadur remainder, whose share falls as the root of the rows."""
    variances = np.diag(fit.influence.of(rows).cov(INDEPENDENT))
    return _JITTER * variances / np.sqrt(fit.problem.nobs * fit.tau * (1 - fit.tau))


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


class Noise(NamedTuple):
    """What the null distribution of a path allows for, as covariances."""

    jitter: np.ndarray  # Of the values.
    log_errors: np.ndarray


def noise_cov(square: np.ndarray, cov: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The covariance of the log standard errors of `change @ estimates`.

    `square` is that of the estimates' own, and `cov` that of the estimates. Each enters by its
    share of the variance.
    """
    shares = change * (change @ cov)
    shares /= shares.sum(axis=1, keepdims=True) + 1e-300
    return shares @ square @ shares.T
