"""Linear algebra on columns and covariances that may be singular, in any units.

The first half finds a design's independent columns and recodes them so that arithmetic on them is
accurate. The second half inverts covariances.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..parallel import checkpoint

# A share of a column's length. If earlier columns leave less, the column is replaced by its
# residual, because cross products would lose digits.
_MOSTLY_EXPLAINED = 0.05
# A column is collinear if its residual is below any of these three.
_REDUNDANT = 2e-7  # Of its standard deviation. This is about the precision of 32-bit data.
_ROUNDINGS = 2  # Of its storage error, because a value may have been rounded more than once.
_ROUNDING = 1e-13  # Of its length. The projection's own rounding error stays below this.


class Conditioned(NamedTuple):
    """`matrix = raw[:, kept] @ transform`, where `transform` is upper triangular."""

    matrix: sparse.csr_array
    transform: np.ndarray
    kept: np.ndarray
    errors: np.ndarray  # The size of the storage error in each raw column that is kept.


def condition(blocks: Sequence[np.ndarray], precisions: np.ndarray | float = 0.0) -> Conditioned:
    """Go through the columns from left to right, dropping those that earlier ones explain.

    A column that earlier ones nearly explain (a year's square, say) is replaced by its residual.
    The others are only scaled, so that dummies stay sparse. `precisions` are the relative errors
    that the columns were stored with.
    """
    scales = np.array([1 / (_rms(column) or 1.0) for block in blocks for column in block.T])
    nobs, ncols = len(blocks[0]), len(scales)
    work, transform = np.empty((nobs, ncols)), np.diag(scales)
    for part in _slices(work):
        checkpoint()
        np.multiply(np.hstack([block[part] for block in blocks]), scales, out=work[part])
    gram = work.T @ work / nobs
    whitener = np.zeros((ncols, ncols))  # Inverse Cholesky factor of the kept columns' Gram.
    kept = []
    for at in range(ncols):
        checkpoint()
        earlier = whitener[:at, :at]
        loadings = earlier @ gram[:at, at]
        if gram[at, at] - loadings @ loadings < _MOSTLY_EXPLAINED**2:
            leftover = work[:, at].copy()
            for _ in range(2):  # Twice is enough to be orthogonal to working precision.
                coef = earlier.T @ (earlier @ (leftover @ work[:, :at])) / nobs
                leftover -= work[:, :at] @ coef
                transform[:, at] -= transform[:, :at] @ coef
            if is_negligible(leftover, work[:, at], transform[:, at] / scales * precisions):
                continue
            transform[:, at] /= _rms(leftover)
            work[:, at] = leftover / _rms(leftover)
            gram[at, :] = gram[:, at] = work[:, at] @ work / nobs
            loadings = earlier @ gram[:at, at]
        length = np.sqrt(gram[at, at] - loadings @ loadings)
        whitener[at, :at], whitener[at, at] = -(loadings @ earlier) / length, 1 / length
        kept.append(at)
    index = np.array(kept, dtype=int)
    return Conditioned(
        _compress(work, index), transform[np.ix_(index, index)], index, (precisions / scales)[index]
    )


def is_negligible(leftover: np.ndarray, column: np.ndarray, stored: np.ndarray) -> bool:
    """Whether what is left of `column` after a projection is only rounding.

    `stored` is the error that each column of the projection brought along from its storage.
    """
    limit = max(
        _ROUNDINGS * np.linalg.norm(stored),
        _REDUNDANT * _rms(column - column.mean()),
        _ROUNDING * _rms(column),
    )
    return _rms(leftover) <= limit


def _rms(column: np.ndarray) -> float:
    return float(linalg.norm(column, check_finite=False) / np.sqrt(len(column)))


def _slices(dense: np.ndarray) -> list[slice]:
    step = max(1, 2**16 // (dense.shape[1] + 1))
    return [slice(at, min(at + step, len(dense))) for at in range(0, len(dense), step)]


def full_matrix(dense: np.ndarray) -> sparse.csr_array:
    """Compressed rows that share the memory of an array without zeros."""
    nobs, ncols = dense.shape
    starts = np.arange(nobs + 1, dtype=np.int32) * ncols
    places = np.tile(np.arange(ncols, dtype=np.int32), nobs)
    return sparse.csr_array((dense.reshape(-1), places, starts), shape=dense.shape)


def _compress(dense: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """Compressed rows of the chosen columns, written over `dense` to keep memory low."""
    shape, values = (len(dense), len(columns)), dense.reshape(-1)
    numbers = np.arange(len(columns), dtype=np.int32)
    if len(columns) == dense.shape[1] and values.all():
        return full_matrix(dense)
    counts = np.concatenate([(dense[part] != 0)[:, columns].sum(axis=1) for part in _slices(dense)])
    # Rows of one length, padded with zeros, let the processor predict the loops over them.
    lengths = np.full_like(counts, counts.max()) if counts.max() < 2 * counts.mean() else counts
    starts = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    places = np.full(starts[-1], len(columns) - 1, np.int32)
    for part in _slices(dense):
        rows = dense[part].take(columns, axis=1)
        span = slice(starts[part.start], starts[part.stop])
        used = (numbers < counts[part, None])[numbers < lengths[part, None]]
        values[span] = 0
        values[span][used] = rows[rows != 0]
        places[span][used] = np.broadcast_to(numbers, rows.shape)[rows != 0]
    values = values[: starts[-1]].copy() if 2 * starts[-1] < values.size else values[: starts[-1]]
    return sparse.csr_array((values, places, starts), shape=shape)


def supported_columns(gram: np.ndarray) -> np.ndarray:
    """A mask of the columns that earlier ones do not explain, judged from their Gram matrix."""
    factor, supported = np.eye(len(gram)), np.zeros(len(gram), dtype=bool)
    floor = 1e-10 * np.diag(gram) + 1e-14 * np.diag(gram).max()
    try:
        if (np.diag(np.linalg.cholesky(gram)) ** 2 > floor).all():
            return ~supported
    except np.linalg.LinAlgError:
        pass
    for at in range(len(gram)):
        loadings = linalg.solve_triangular(factor, gram[at] * supported, lower=True)
        left = gram[at, at] - loadings @ loadings
        if left > floor[at]:
            factor[at], supported[at] = loadings, True
            factor[at, at] = np.sqrt(left)
    return supported


def wald_statistic(estimate: np.ndarray, cov: np.ndarray) -> float:
    """The Wald statistic estimate' cov⁻¹ estimate, or NaN where the covariance is singular."""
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
    """The matrix T with T cov T' = wanted that rotates least, however the estimates are coded.

    With R = inverse_root(cov), T = cov R (R' wanted R)^(1/2) R'.
    """
    whitener = inverse_root(cov)
    values, vectors = np.linalg.eigh(whitener.T @ wanted @ whitener)
    return cov @ whitener @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ whitener.T
