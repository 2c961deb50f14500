"""Passes over values that NumPy has sorted: their mid-ranks, and each group's quantile."""

from __future__ import annotations

import numpy as np

from .compiling import compiled


@compiled
def fill_mid_ranks(
    values: np.ndarray,
    order: np.ndarray,
    weights: np.ndarray,
    start: float,
    total: float,
    tolerance: float,
    ranks: np.ndarray,
) -> None:
    """Rank the rows in `order`, which have the weight `start` below them, as shares of `total`.

    Neighbours within `tolerance` are tied, and stand at the middle of their joint weight.
    """
    first, upto, below = 0, 0.0, start
    for at in range(len(order)):
        upto += weights[order[at]]
        if at + 1 == len(order) or values[order[at + 1]] - values[order[at]] > tolerance:
            middle = (below + (start + upto)) / (2 * total)
            while first <= at:
                ranks[order[first]] = middle
                first += 1
            below = start + upto


@compiled
def walk_up(
    order: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    wanted: np.ndarray,
    around: np.ndarray,
) -> None:
    """Take observations from the lowest up, until each group has the weight that it `wanted`."""
    for row in order:
        group = groups[row]
        if wanted[group] > 0 or around[1, group] < 0:
            around[0, group], around[1, group] = around[1, group], row
            wanted[group] -= weights[row]
        elif around[2, group] < 0:
            around[2, group] = row
