"""Numbers and arrays in JSON, which has no NaN and no infinity. Every digit survives."""

from __future__ import annotations

from typing import Any

import numpy as np


def written(values: Any) -> Any:
    """A number or nested lists, with "nan", "inf" and "-inf" as text."""
    array = np.asarray(values, dtype=float)
    cells = array.astype(object)
    for spelling, places in (("nan", np.isnan), ("inf", np.isposinf), ("-inf", np.isneginf)):
        cells[places(array)] = spelling
    return cells.tolist()


def read_array(cells: Any, *shape: int) -> np.ndarray:
    """An array of that shape, in which one length may be -1 for any."""
    array = np.array(cells, dtype=object).astype(float)
    if array.size and array.ndim != len(shape):
        raise ValueError("an array has the wrong shape")
    return array.reshape([max(each, 0) for each in shape] if not array.size else shape)


def written_triangle(matrix: np.ndarray) -> list[Any]:
    """A symmetric matrix, as its rows up to the diagonal."""
    return [written(row[: at + 1]) for at, row in enumerate(matrix)]


def read_triangle(rows: list[Any], size: int) -> np.ndarray:
    if len(rows) != size:
        raise ValueError("a covariance has the wrong size")
    matrix = np.empty((size, size))
    for at, row in enumerate(rows):
        matrix[at, : at + 1] = matrix[: at + 1, at] = read_array(row, at + 1)
    return matrix
