"""The forms in which the compiled loops read a design matrix, and its weighted cross products.

A "cell" is a distinct row of the matrix. With dummies, many observations share one cell.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .compiling import aligned, compiled, writable
from .matrices import full_matrix
from .simplex import LANES, Sparse

# These constants affect only the speed.
_FEWEST_ROWS = 1000  # In a smaller design, looking for repeated rows does not pay.
_SAMPLE = 5000  # About so many rows are inspected, to see whether rows repeat.
_MOST_DISTINCT = 0.6  # A share of those rows. With more distinct rows, cells save too little.
_CACHED_ENTRIES = 500_000  # The largest dense copy, 4 MB, so that it stays in the cache.
_PRODUCTS_PER_CALL = 3e8  # Multiplications before Python gets to see an interrupt.
_PRODUCTS_PER_SLICE = 200_000  # Multiplications. With so few, BLAS stays on one thread.
_ENTRIES_AT_ONCE = 200_000  # With fewer entries a call, threads keep waiting for Python's lock.


class Storage:
    """Each form of `matrix` is made on first use, and bootstrap draws share them all."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, (self.nobs, self.ncols) = matrix, matrix.shape
        self.shared: dict[object, Any] = {}  # What else follows from the matrix alone.

    def first_columns(self, count: int) -> Storage:
        if count not in self.shared:
            self.shared[count] = Storage(self._first_columns(count))
        return self.shared[count]

    def _first_columns(self, count: int) -> sparse.csr_array:
        if not self.is_full:
            return self.matrix[:, :count]
        return full_matrix(np.ascontiguousarray(self.array[:, :count]))

    def block(self, rows: slice) -> np.ndarray | sparse.csr_array:
        """Successive rows, without a copy."""
        if self.is_full:
            return self.array[rows]
        matrix = self.matrix
        starts = matrix.indptr[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        parts = matrix.data[entries], matrix.indices[entries], starts - starts[0]
        return sparse.csr_array(parts, (len(starts) - 1, self.ncols))

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """A view, which costs more to make than a small product does."""
        return self.matrix.T

    @cached_property
    def is_full(self) -> bool:
        """Whether no entry is zero, so that `array` is a mere view."""
        return self.matrix.nnz == self.nobs * self.ncols and bool(self.matrix.data.all())

    @cached_property
    def array(self) -> np.ndarray:
        matrix = self.matrix
        return matrix.data.reshape(matrix.shape) if self.is_full else matrix.toarray()

    @property
    def rows(self) -> np.ndarray | sparse.csr_array:
        """The form that multiplies fastest."""
        return self.array if self.is_full else self.matrix

    @cached_property
    def cells(self) -> Sparse:
        """The distinct rows. With dummies and whole years there are few."""
        distinct, cells = _find_cells(self.matrix)
        # Unsigned indices spare the compiled loops a test for negative ones.
        columns, starts = (
            writable(each, np.int32).view(np.uint32) for each in (distinct.indices, distinct.indptr)
        )
        return Sparse(writable(distinct.data), columns, starts, cells)

    @cached_property
    def dense_room(self) -> int:
        """How many rows are worth holding as dense columns: none, if they are mostly zeros."""
        pays = self.nobs * self.ncols <= 4 * self.matrix.nnz
        return _CACHED_ENTRIES // (self.ncols * LANES) * LANES if pays else 0

    @cached_property
    def dense_cells(self) -> np.ndarray:
        """The cells by columns, padded with zeros; empty if there is no room for so many."""
        values, columns, starts, _ = self.cells
        count = len(starts) - 1
        dense = aligned(self.ncols, count + -count % LANES if count <= self.dense_room else 0)
        if dense.size:
            parts = values, columns.view(np.int32), starts.view(np.int32)
            dense[:, :count] = sparse.csc_array(parts, (self.ncols, count)).toarray()
            dense[:, count:] = 0
        return dense

    @cached_property
    def reach(self) -> np.ndarray:
        """The length of each row: a cheap stand-in for the square root of its leverage."""
        if self.is_full:
            return np.sqrt(np.einsum("nk,nk->n", self.array, self.array))
        rows = self.matrix
        squares = sparse.csr_array((rows.data**2, rows.indices, rows.indptr), shape=rows.shape)
        return np.sqrt(squares @ np.ones(self.ncols)) + 1e-12

    @cached_property
    def pattern(self) -> np.ndarray:
        """Fixed noise, by which the simplex breaks ties."""
        return np.random.default_rng(0).uniform(-1, 1, self.nobs)


def _find_cells(matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """The cells and the cell of each row. Where rows seldom repeat, each is a cell of its own."""
    nobs, ncols = matrix.shape
    if nobs >= _FEWEST_ROWS:
        mix = np.sqrt(np.arange(ncols) + np.pi)  # Rows that differ hardly ever mix to one number.
        sample = (matrix if nobs <= _SAMPLE else matrix[:: nobs // _SAMPLE]) @ mix
        if len(np.unique(sample)) <= _MOST_DISTINCT * len(sample):
            keys, cells = np.unique(matrix @ mix, return_inverse=True)
            examples = np.empty(len(keys), int)
            examples[cells] = np.arange(nobs)
            distinct = matrix[examples]
            rebuilt, parts = distinct[cells], ("indptr", "indices", "data")
            if all(np.array_equal(getattr(rebuilt, part), getattr(matrix, part)) for part in parts):
                return distinct, cells.astype(np.uint32)
    return matrix, np.arange(nobs, dtype=np.uint32)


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
