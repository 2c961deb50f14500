"""Two kinds of noise that the influence function leaves out, and that a sup test would find.

At 1,000 rows and tau = 0.1 the window leaves a standard error uncertain by a sixth. One interval
hardly suffers. The largest of 17 t ratios finds the error that came out smallest. And a
quantile estimate has a jitter of its own, which stands out in a difference between close estimates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimation.problem import Problem
from .influence import Influence
from .window import Window, mid_ranks

_JITTER = 2 / 3  # Theory gives the order only. This constant fits simulations at 1,000 rows.


def jitter(influence: Influence, tau: float) -> np.ndarray:
    """The variance of the Bahadur remainder, whose share falls as the root of the rows."""
    return _JITTER * np.diag(influence.cov()) / np.sqrt(influence.design.nobs * tau * (1 - tau))


def error_noise(
    problem: Problem, influence: Influence, window: Window, resids: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """What each row takes off the log standard error of each combination in `rows`.

    That error is inversely proportional to the mean density, which counts the rows within h of
    tau, and to the window's Jacobian in the combination's own direction.
    """
    weights, h = problem.weights, window.spacing
    counted = weights * (
        np.abs(mid_ranks(resids, weights, window.tau - h, window.tau + h) - window.tau) <= h
    )
    shape = weights * window.relative_density(resids)
    moves = np.column_stack([problem.structural_fit(step) for step in rows @ influence.cov()])
    jacobian = shape[:, None] * moves * (influence.design.matrix @ (rows @ influence.loadings).T)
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
