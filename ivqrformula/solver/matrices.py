"""Inverses and quadratic forms of covariances that may be singular, in any units."""

from __future__ import annotations

import numpy as np

from .conditioning import supported_columns


def wald_statistic(estimate: np.ndarray, cov: np.ndarray) -> float:
    """estimate' cov⁻¹ estimate, or NaN where the covariance is singular."""
    scale = np.sqrt(np.maximum(np.diag(cov), 0))  # Rounding can leave a zero variance negative.
    if not len(scale) or not (scale > 0).all():
        return float("nan")
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    if values[0] < 1e-13 * values[-1]:
        return float("nan")
    return float(((estimate / scale @ vectors) ** 2 / values).sum())


def inverse_root(cov: np.ndarray) -> np.ndarray:
    """R with R' cov R = I, whatever the units or the order. Singular directions get zero."""
    scale = np.sqrt(np.abs(np.diag(cov))) + 1e-150
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    roots = np.where(values > 1e-13, 1 / np.sqrt(np.maximum(values, 1e-13)), 0)
    return (vectors * roots) @ vectors.T / scale[:, None]


def inverse_gram(gram: np.ndarray) -> np.ndarray:
    """The inverse on the columns that earlier ones do not explain, and zero for the others."""
    inverse = np.zeros_like(gram)
    if len(gram):
        block = np.ix_(*[supported_columns(gram)] * 2)
        inverse[block] = np.linalg.inv(gram[block])
    return inverse


def rescaling(cov: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """T with T cov T' = wanted. Of all such T it turns least, however the estimates are coded."""
    whitener = inverse_root(cov)
    values, vectors = np.linalg.eigh(whitener.T @ wanted @ whitener)
    return cov @ whitener @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ whitener.T
