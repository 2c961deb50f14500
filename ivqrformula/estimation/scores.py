"""Quantile scores, their variance, and Wald statistics."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..solver.regression import Regression
from .clusters import over_clusters, ways


def rounding(resids: np.ndarray) -> np.ndarray:
    """The size below which a residual, or a gap between two, is rounding."""
    sizes = np.abs(resids[..., :: 1 + resids.shape[-1] // 200])
    median = np.sort(sizes)[..., [sizes.shape[-1] // 2]]
    return 1e-9 * (median + 1e-4 * sizes.mean(axis=-1, keepdims=True))


def quantile_score(resids: np.ndarray, tau: float) -> np.ndarray:
    """tau - 1{resid < 0}, where a row on the fitted plane is not below it by rounding."""
    return tau - (resids < -rounding(resids))


def has_known_variance(design: Regression, clusters: np.ndarray | None) -> bool:
    """Whether quantile scores sum to a variance of tau (1 - tau) W'W.

    Sampling weights may depend on the outcome, and then the scores themselves are needed.
    """
    return clusters is None and not design.is_weighted


def score_variance(
    design: Regression,
    scores: np.ndarray,
    clusters: np.ndarray | None,
    onto: np.ndarray | None = None,
) -> np.ndarray:
    """The variance of sum(w_i * row_i * score_i), from independent rows or clusters.

    With `onto`, it is of that sum's products with its columns. A stack of scores gives a stack
    of matrices.
    """
    weighted = design.weights * scores
    if clusters is None:
        square = design.gram(weighted**2)
        return square if onto is None else onto.swapaxes(-1, -2) @ square @ onto
    if scores.ndim == 2:
        layers = zip(scores, [None] * len(scores) if onto is None else onto, strict=True)
        return np.array([score_variance(design, layer, clusters, each) for layer, each in layers])

    def one_way(codes: np.ndarray | None) -> np.ndarray:
        sums = sparse.csr_array((weighted, (codes, np.arange(design.nobs)))) @ design.matrix
        square = (sums.T @ sums).toarray()
        return square if onto is None else onto.T @ square @ onto

    return over_clusters(one_way, clusters)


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


def without_own_cluster(
    design: Regression, scores: np.ndarray, density: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """To first order, the scores of a fit on `design` without the rest of each row's cluster.

    A cluster pulls the plane towards itself and so hides part of its own score. In a tail, where
    a few clusters hold most of the rows, that part is large.
    """
    if clusters is None or not design.ncols:
        return scores
    weights, matrix = design.weights * scores, design.matrix
    inverse, pulls = np.linalg.inv(design.gram(design.weights * density)), np.zeros(design.nobs)
    for way in ways(clusters):
        sums = sparse.csr_array((weights, (way, np.arange(design.nobs)))) @ matrix
        for first in range(0, design.nobs, step := max(256, 10**6 // design.ncols)):
            rows = slice(first, first + step)
            others = sums[way[rows]] - sparse.diags_array(weights[rows]) @ matrix[rows]
            pulls[rows] += others.multiply(matrix[rows] @ inverse).sum(axis=1)
    return scores + density * pulls
