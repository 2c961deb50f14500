"""How many observations share an effect, whether it is absorbed or has a dummy."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from .factors import Categories, Numbers

_FIRST_LOOK = 100  # Observations that show at once that most columns are no dummies.


def group_sizes(partitions: Iterable[np.ndarray], nobs: int) -> np.ndarray:
    """For each observation, the size of the smallest group that it belongs to."""
    sizes = np.full(nobs, nobs)
    for codes in partitions:
        sizes = np.minimum(sizes, np.bincount(codes)[codes])
    return sizes


def cells_of_term(factors: list[Categories | Numbers], ncols: int) -> Iterator[np.ndarray]:
    """The cells of a term with categories, if each has an effect of its own.

    They are read from the categories and not from the columns, so that contrasts cannot matter.
    """
    categories = [each.values for each in factors if isinstance(each, Categories)]
    numbers = [v for each in factors if isinstance(each, Numbers) for v in each.values.values()]
    is_saturated = ncols >= np.prod([len(each.categories) - 1 for each in categories])
    dummies = [_members(column) for column in numbers]
    if not is_saturated or any(members is None for members in dummies):
        return
    cells = np.zeros(len(categories[0]), dtype=np.int64)
    for each in categories:
        cells = pd.factorize(cells * len(each.categories) + each.codes)[0]
    for column in numbers:  # In treated:C(year) the untreated have no effects, and form one group.
        cells = np.where(column == 0, 0, cells + 1)
    yield cells


def groups_of_dummies(columns: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Neighbouring dummies that never overlap are one set of groups, and the rest is its base."""
    codes, count = np.zeros(0, dtype=np.int64), 0
    for members in map(_members, columns):
        if members is None:
            continue
        if count and codes[members].any():
            yield codes
            count = 0
        if not count:
            codes = np.zeros(len(members), dtype=np.int64)
        count += 1
        codes[members] = count
    if count:
        yield codes


def _members(column: np.ndarray) -> np.ndarray | None:
    """Which observations a dummy marks. It has two values, or -1, 0 and 1 as a sum contrast."""
    for values in (column[:_FIRST_LOOK], column):
        low, high = values.min(), values.max()
        between = values[(values != low) & (values != high)]
        if len(between) and (between.any() or (low, high) != (-1, 1)):
            return None
    return column == high if low < high else None
