"""The forms in which the compiled loops read a design matrix, and its weighted cross products.

A "cell" is a distinct row of the matrix. With dummies, many observations share one cell.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..parallel import checkpoint
from .compiling import aligned, compiled, writable
from .matrices import full_matrix
from .simplex import LANES, Sparse

# These constants affect only the speed.
_FEWEST_ROWS = 1000  # In a smaller design, looking for repeated rows does not pay.
_SAMPLE = 5000  # About so many rows are inspected, to see whether rows repeat.
_MOST_DISTINCT = 0.6  # A share of those rows. With more distinct rows, cells save too little.
_CACHED_ENTRIES = 500_000  # The largest dense copy, 4 MB, so that it stays in the cache.
_PRODUCTS_PER_CALL = 3e8  # Multiplications before Python gets to see an interrupt.
_TILE = 256  # Rows that are held as dense columns at a time, in the fastest cache.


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
        if self.is_full or self.nobs <= self.dense_room:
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
        pays = 0 < self.nobs * self.ncols <= 4 * self.matrix.nnz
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


def grams(storage: Storage, weights: np.ndarray) -> np.ndarray:
    """W' diag(weights[a]) W for every layer a, by cells. A sparse design's zeros are skipped."""
    (values, columns, starts, cells), ncols = storage.cells, storage.ncols
    count, weights = len(starts) - 1, writable(weights)
    if count < len(cells):
        weights, by_observation = np.zeros((len(weights), count)), weights
        _add_by_cell(by_observation, cells, weights)
    lower = np.zeros((len(weights), ncols, ncols))
    tile = aligned(ncols + 2, _TILE + 8)  # A stride that is a power of two would thrash the cache.
    step = max(1, int(_PRODUCTS_PER_CALL / len(weights) / (len(values) / count + 1) ** 2))
    for first in range(0, count, step):
        checkpoint()
        part = values, columns, starts, weights, first, min(first + step, count), lower
        if storage.dense_room:
            _add_dense_grams(*part, tile)
        else:
            _add_sparse_grams(*part)
    found = lower + lower.transpose(0, 2, 1)
    np.einsum("aii->ai", found)[:] /= 2
    return found


@compiled
def _add_by_cell(weights: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    for layer in range(len(weights)):
        for row in range(len(cells)):
            out[layer, cells[row]] += weights[layer, row]


@compiled
def _add_sparse_grams(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    first: int,
    last: int,
    lower: np.ndarray,
) -> None:
    """Add the lower triangles for the rows from `first` to `last`."""
    for layer in range(len(weights)):
        for row in range(first, last):
            if weights[layer, row] == 0.0:
                continue
            for at in range(starts[row], starts[row + 1]):
                value = values[at] * weights[layer, row]
                for other in range(starts[row], at + np.uint32(1)):
                    lower[layer, columns[at], columns[other]] += value * values[other]


@compiled
def _add_dense_grams(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    first: int,
    last: int,
    lower: np.ndarray,
    tile: np.ndarray,
) -> None:
    """The same through a `tile` of dense columns, which vectorises. Its last two rows are scratch.

    With one layer, rows without weight are skipped.
    """
    ncols, row, is_stack = len(tile) - 2, first, len(weights) > 1
    own, weighted = tile[ncols], tile[ncols + 1]
    while row < last:
        for column in range(len(tile)):
            for place in range(_TILE):
                tile[column, place] = 0.0
        start, size = row, 0
        while row < last and size < _TILE:
            if is_stack or weights[0, row] != 0.0:
                for at in range(starts[row], starts[row + 1]):
                    tile[columns[at], np.uint64(size)] += values[at]
                own[size] = weights[0, row]
                size += 1
            row += 1
        for layer in range(len(weights)):
            for place in range(size if layer else 0):
                own[place] = weights[layer, start + place]
            for column in range(ncols):
                for place in range(_TILE):
                    weighted[place] = own[place] * tile[column, place]
                for other in range(column + 1):
                    total = 0.0
                    for place in range(_TILE):
                        total += weighted[place] * tile[other, place]
                    lower[layer, column, other] += total
