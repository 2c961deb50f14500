"""Quantile scores, and their sums within clusters."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..solver.regression import Regression


def rounding(resids: np.ndarray) -> np.ndarray:
    """The size below which a residual, or a gap between two, is rounding."""
    sizes = np.abs(resids[..., :: 1 + resids.shape[-1] // 200])
    median = np.sort(sizes)[..., [sizes.shape[-1] // 2]]
    return 1e-9 * (median + 1e-4 * sizes.mean(axis=-1, keepdims=True))


def quantile_score(resids: np.ndarray, tau: float) -> np.ndarray:
    """tau - 1{resid < 0}, where a row on the fitted plane is not below it by rounding."""
    return tau - (resids < -rounding(resids))


def cluster_sums(rows: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Add up the rows of each cluster, numbered from zero. Without clusters, each row is one."""
    if clusters is None:
        return rows
    members = np.arange(len(clusters))
    return sparse.csr_array((np.ones(len(clusters)), (clusters, members))) @ rows


def has_known_variance(design: Regression, clusters: np.ndarray | None) -> bool:
    """Whether quantile scores sum to a variance of tau (1 - tau) W'W.

    Sampling weights may depend on the outcome, and then the scores themselves are needed.
    """
    return clusters is None and not design.is_weighted


def score_variance(
    design: Regression, scores: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """The variance of sum(w_i * row_i * score_i), from independent rows or clusters.

    A stack of scores gives a stack of matrices.
    """
    weighted = design.weights * scores
    if clusters is None:
        return design.gram(weighted**2)
    if scores.ndim == 2:
        return np.array([score_variance(design, layer, clusters) for layer in scores])
    sums = sparse.csr_array((weighted, (clusters, np.arange(design.nobs)))) @ design.matrix
    return (sums.T @ sums).toarray()


def wald_statistic(estimate: np.ndarray, cov: np.ndarray) -> float:
    """estimate' cov⁻¹ estimate, or NaN where the covariance is singular."""
    scale = np.sqrt(np.diag(cov))
    if not len(scale) or not (scale > 0).all():
        return float("nan")
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    if values[0] < 1e-13 * values[-1]:
        return float("nan")
    return float(((estimate / scale @ vectors) ** 2 / values).sum())


def inverse_root(cov: np.ndarray) -> np.ndarray:
    """R with R' cov R = I, whatever the units or the order. Singular directions get zero."""
    scale = np.sqrt(np.diag(cov)) + 1e-150
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    roots = np.where(values > 1e-13, 1 / np.sqrt(np.maximum(values, 1e-13)), 0)
    return (vectors * roots) @ vectors.T / scale[:, None]
