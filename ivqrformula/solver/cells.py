"""The distinct rows of a design. With dummies and whole years there are few, and each is a cell."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .compiling import aligned, writable
from .simplex import LANES, Sparse

_FEWEST_ROWS, _SAMPLE = 1000, 5000
_MOST_DISTINCT = 0.6  # Of the sample. With more, the detour through cells would not pay.


def as_cells(matrix: sparse.csr_array) -> Sparse:
    """The design as the compiled loops read it."""
    distinct, cells = _find_cells(matrix)
    # Unsigned indices spare those loops a test for negative ones.
    columns, starts = (
        writable(each, np.int32).view(np.uint32) for each in (distinct.indices, distinct.indptr)
    )
    return Sparse(writable(distinct.data), columns, starts, cells)


def dense_columns(design: Sparse, ncols: int, room: int) -> np.ndarray:
    """The cells by columns, padded with zeros; empty if there is no `room` for so many."""
    count = len(design.starts) - 1
    dense = aligned(ncols, count + -count % LANES if count <= room else 0)
    if dense.size:
        parts = design.values, design.columns.view(np.int32), design.starts.view(np.int32)
        dense[:, :count], dense[:, count:] = sparse.csc_array(parts, (ncols, count)).toarray(), 0
    return dense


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
