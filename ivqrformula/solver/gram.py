"""Weighted cross products of a design."""

from __future__ import annotations

import numpy as np

from .compiling import aligned, compiled, writable
from .simplex import Sparse

_PRODUCTS_PER_CALL = 3e8  # Then Python gets to see an interrupt.
_PRODUCTS_PER_SLICE = 200_000  # So few that BLAS stays on one thread.
_ENTRIES_AT_ONCE = 200_000  # With one slice a call, two threads keep waiting for Python's lock.


def sparse_grams(design: Sparse, ncols: int, weights: np.ndarray) -> np.ndarray:
    """W' diag(weights[a]) W for every layer a at once, by cells and skipping their zeros."""
    (values, columns, starts, cells), count = design, len(design.starts) - 1
    stack, lower = aligned(count, len(weights)), aligned(ncols, ncols, len(weights))
    stack[:], lower[:] = 0, 0
    _add_by_cell(writable(weights), cells, stack)
    step = max(1, int(_PRODUCTS_PER_CALL / (len(values) / count + 1) ** 2))
    for first in range(0, count, step):
        _add_lower_grams(values, columns, starts[first:], stack[first : first + step], lower)
    grams = lower.T + lower.transpose(2, 0, 1)
    np.einsum("aii->ai", grams)[:] /= 2
    return grams


def dense_gram(dense: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """W' diag(weights) W, from the rows that have weight."""
    nobs, ncols = dense.shape
    step = max(256, _PRODUCTS_PER_SLICE // max(ncols, 1) ** 2)
    if nobs <= step:
        return np.multiply(dense.T, weights, order="C") @ dense
    gram, carrying = np.zeros((ncols, ncols)), np.flatnonzero(weights != 0)
    whole = len(carrying) - len(carrying) % step
    slices, rest = carrying[:whole].reshape(-1, step), carrying[None, whole:]
    for rows in (*np.array_split(slices, 1 + whole * ncols // _ENTRIES_AT_ONCE), rest):
        part = dense.take(rows, axis=0)
        weighted = np.einsum("snk,sn->snk", part, weights.take(rows))
        gram += (weighted.transpose(0, 2, 1) @ part).sum(axis=0)
    return gram


@compiled
def _add_by_cell(weights: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(cells)):
        for layer in range(len(weights)):
            out[cells[row], layer] += weights[layer, row]


@compiled
def _add_lower_grams(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the lower triangle of W' diag(weights[:, a]) W to out[:, :, a]."""
    one, layers = np.uint64(1), weights.shape[1]
    for row in range(len(weights)):
        if layers == 1 and weights[row, 0] == 0.0:
            continue
        first, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        at = first
        while at < end and values[at] != 0.0:  # Zeros only pad the end of a row.
            value, column, other = values[at], columns[at], first
            if layers == 1:
                value *= weights[row, 0]
                while other <= at:
                    out[column, columns[other], 0] += value * values[other]
                    other += one
            while other <= at:
                product, partner = value * values[other], columns[other]
                for layer in range(layers):
                    out[column, partner, layer] += product * weights[row, layer]
                other += one
            at += one
