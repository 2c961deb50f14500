"""The forms in which the solvers read a design. None depends on the weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from .compiling import aligned, writable
from .simplex import LANES, Sparse

_FEWEST_ROWS, _SAMPLE = 1000, 5000
_MOST_DISTINCT = 0.6  # Of the sample. With more, the detour through cells would not pay.
_CACHED_ENTRIES = 500_000


class Storage:
    """Each form of `matrix` is made on first use, and bootstrap draws share them all."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, (self.nobs, self.ncols) = matrix, matrix.shape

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
            if _are_stored_alike(distinct[cells], matrix):
                return distinct, cells.astype(np.uint32)
    return matrix, np.arange(nobs, dtype=np.uint32)


def _are_stored_alike(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    parts = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)
