"""How many rows share an effect, whether it is absorbed or has a dummy."""

from __future__ import annotations

import numpy as np

from .absorbed import Absorbed

_FIRST_LOOK = 100  # Rows that show at once that most columns are no dummies.


def group_sizes(exog: np.ndarray, absorbed: Absorbed | None) -> np.ndarray:
    """For each row, the number of rows in the smallest group that it belongs to."""
    sizes = np.full(len(exog), len(exog))
    for each in [] if absorbed is None else absorbed.sets:
        sizes = np.minimum(sizes, np.bincount(each.codes)[each.codes])
    for column in exog.T:
        if _is_dummy(column[:_FIRST_LOOK]) and _is_dummy(column):
            members = column == 1
            sizes[members] = np.minimum(sizes[members], members.sum())
    return sizes


def _is_dummy(column: np.ndarray) -> bool:
    """Sum contrasts mark their base category with -1."""
    return bool(((column == 0) | (np.abs(column) == 1)).all())
