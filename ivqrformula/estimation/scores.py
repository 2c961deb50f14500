"""Quantile scores, their variance, and Wald statistics."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..solver.conditioning import supported_columns
from ..solver.regression import Regression
from .clusters import over_clusters, signed_ways

_RIDGE = 1e-12  # Of one row. On a flat optimum the plane can meet too few rows.


def rounding(resids: np.ndarray) -> np.ndarray:
    """The size below which a residual, or a gap between two, is rounding."""
    sizes = np.abs(resids[..., :: 1 + resids.shape[-1] // 200])
    median = np.sort(sizes)[..., [sizes.shape[-1] // 2]]
    return 1e-9 * (median + 1e-4 * sizes.mean(axis=-1, keepdims=True))


def quantile_score(resids: np.ndarray, tau: float) -> np.ndarray:
    """tau - 1{resid < 0}, where a row on the fitted plane counts as half below it."""
    tiny = rounding(resids)
    return tau - 0.5 * (resids < -tiny) - 0.5 * (resids <= tiny)


def rank_scores(design: Regression, resids: np.ndarray, tau: float) -> np.ndarray:
    """tau - 1{resid < 0} off the plane, and on it the values that make X'a = 0.

    Where ties put more rows on the plane than it has coefficients, they share the work evenly.
    """
    scores, on_plane = tau - (resids < 0), np.abs(resids) <= rounding(resids)
    rows = np.flatnonzero(on_plane.any(axis=0))
    if not len(rows):
        return scores
    scores[on_plane] = tau - 0.5
    on_plane, met = on_plane[:, rows], design.take(rows)
    weights = on_plane * met.weights
    scores[0, rows] -= design.effects.imbalance(scores[0], design.weights, rows)  # A stack of one.
    if design.ncols:
        gaps, met = (design.transposed @ (scores * design.weights).T).T, met.within(met.weights)
        grams = met.gram(weights) + _RIDGE / design.nobs * design.cross
        steps = np.linalg.solve(grams, gaps[..., None])[..., 0]
        scores[:, rows] -= on_plane * (met.matrix @ steps.T).T
    scores[:, rows] = scores[:, rows].clip(tau - 1, tau)
    return scores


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
    """To first order, each row's score under the fit on `design` that leaves out its cluster.

    A cluster pulls the fit towards itself and so hides part of its own score. In a tail, where
    a few clusters hold most of the rows, that part is large.
    """
    if clusters is None:
        return without_own_row(design, scores, density)
    weights, summands = design.weights * density, design.weights * scores
    local, effects = design.within(weights), design.effects
    inverse, pulls = inverse_gram(local.gram(weights)), np.zeros(design.nobs)
    for sign, codes in signed_ways(clusters):
        sums = sparse.csr_array((summands, (codes, np.arange(design.nobs)))) @ local.matrix
        for first in range(0, design.nobs, step := max(256, 10**6 // (design.ncols + 1))):
            rows = slice(first, first + step)
            pulls[rows] += sign * sums[codes[rows]].multiply(local.matrix[rows] @ inverse).sum(
                axis=1
            )
        pulls += sign * effects.cluster_shift(summands, weights, codes)
    return scores + density * pulls


def degrees_of_freedom_factor(design: Regression, density: np.ndarray) -> np.ndarray:
    """n / (n - 2k + k kappa), which makes a mean square of density-weighted residuals unbiased.

    Fitting k coefficients takes 2k from the sum of squares. Their noise gives back k times kappa,
    the design effect of the weights. Equal weights give the familiar n / (n - k).
    """
    design_effect = (density**2).mean(axis=-1) / density.mean(axis=-1) ** 2
    return 1 / (1 + (design_effect - 2) * design.rank / design.nobs)


def without_own_row(design: Regression, scores: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The scores, with the variance that a density-weighted fit took from each row (HC2)."""
    weights = design.weights * density
    local = design.within(weights)
    leverage = weights * local.quadratic_forms(inverse_gram(local.gram(weights)))
    leverage += weights * design.effects.leverage(weights)
    return scores / np.sqrt(np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf))


def inverse_gram(gram: np.ndarray) -> np.ndarray:
    """The inverse on the columns that earlier ones do not explain, and zero for the others."""
    inverse = np.zeros_like(gram)
    if len(gram):
        block = np.ix_(*[supported_columns(gram)] * 2)
        inverse[block] = np.linalg.inv(gram[block])
    return inverse
