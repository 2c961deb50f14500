"""Numbers and arrays in JSON, which has no NaN and no infinity. Every digit survives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

NAN, INFINITE = ("nan",), ("inf", "-inf")
NOT_FINITE = NAN + INFINITE
ROUNDING = 1e-8  # How far below zero a variance or a statistic that is truly zero may come out.


def written(values: Any) -> Any:
    """A number or nested lists, with "nan", "inf" and "-inf" as text."""
    array = np.asarray(values, dtype=float)
    cells = array.astype(object)
    for spelling, places in (("nan", np.isnan), ("inf", np.isposinf), ("-inf", np.isneginf)):
        cells[places(array)] = spelling
    return cells.tolist()


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def read_array(cells: Any, *shape: int, allow: Sequence[str] = ()) -> np.ndarray:
    """An array of that shape, in which one length may be -1 for any.

    Its numbers are finite, except for the spellings in `allow`.
    """
    given = np.array(cells, dtype=object)
    for cell in given.ravel():
        is_finite = type(cell) in (int, float) and math.isfinite(cell)
        if not is_finite and cell not in allow:
            raise ValueError(f"{cell!r:.40} stands where a finite number belongs")
    array = given.astype(float)
    require(not array.size or array.ndim == len(shape), "an array has the wrong shape")
    return array.reshape([max(each, 0) for each in shape] if not array.size else shape)


def read_number(cell: Any, low: float, high: float = np.inf, allow: Sequence[str] = ()) -> float:
    number = read_array(cell, allow=allow).item()
    require(np.isnan(number) or low <= number <= high, f"the number {cell} is out of range")
    return number


def read_count(cell: Any, low: int, high: float = 2**63) -> int:
    require(type(cell) is int and low <= cell <= high, f"{cell!r:.40} is not a possible count")
    return int(cell)


def written_triangle(matrix: np.ndarray) -> list[Any]:
    """A symmetric matrix, as its rows up to the diagonal."""
    return [written(row[: at + 1]) for at, row in enumerate(matrix)]


def read_triangle(rows: list[Any], size: int) -> np.ndarray:
    """A covariance. It holds NaN for estimates that have no standard error."""
    require(len(rows) == size, "a covariance has the wrong size")
    matrix = np.empty((size, size))
    for at, row in enumerate(rows):
        matrix[at, : at + 1] = matrix[: at + 1, at] = read_array(row, at + 1, allow=NAN)
    rounding = ROUNDING * np.abs(np.nan_to_num(matrix)).max(initial=ROUNDING)
    require(not (np.diag(matrix) < -rounding).any(), "a variance is negative")
    return matrix
