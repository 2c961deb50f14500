"""Describe the fixed effects of a model.

An `EffectSet` is one set of fixed effects, such as firms, and `Absorbed` holds all the sets that a
model absorbs. The functions at the end count the observations that share a fixed effect, whether
it is absorbed or has a dummy, because small groups bias a quantile regression.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import DataError, listing
from ..solver.effects import GroupEffects
from ..solver.matrices import is_negligible
from .data import MAX_CELLS, counted
from .evaluate import Categories, Numbers

# Levels of all sets but the largest. They become dense columns, whose cost grows with their square.
_MAX_OTHER_LEVELS = 1_000
_MAX_OTHER_CELLS = MAX_CELLS // 4  # Observations times those levels: 2 GB, since they are copied.
# Columns, and observations times columns, of dummies for IV2SLS, which keeps several dense copies.
_MAX_2SLS_DUMMIES, _MAX_2SLS_CELLS = 2_500, MAX_CELLS // 10
_FIRST_LOOK = 100  # Observations. So few already show that most columns are not dummies.


class EffectSet(NamedTuple):
    """One set of fixed effects, such as firms, with the level of each observation in `codes`."""

    label: str
    levels: pd.Index
    codes: np.ndarray

    def dummies(self) -> sparse.csr_array:
        nobs = len(self.codes)
        return sparse.csr_array(
            (np.ones(nobs), self.codes, np.arange(nobs + 1)), (nobs, len(self.levels))
        )


def effect_set(label: str, parts: list[pd.Categorical]) -> EffectSet:
    """Return a set of fixed effects with a level for each combination of `parts` that occurs."""
    if len(parts) == 1:
        return EffectSet(label, parts[0].categories.rename(label), parts[0].codes.astype(np.int64))
    found, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    levels = pd.MultiIndex(
        [part.categories for part in parts], found, names=label.split("^")[: len(parts)]
    )
    return EffectSet(label, levels, codes.ravel().astype(np.int64))


def singletons(sets: list[EffectSet]) -> np.ndarray:
    """Mark the observations that are the only one in a fixed-effect group.

    Dropping a singleton can create another in a different set, so the search is repeated.
    """
    alone = np.zeros(len(sets[0].codes), dtype=bool)
    while True:
        counts = (np.bincount(each.codes, ~alone)[each.codes] for each in sets)
        more = ~alone & np.logical_or.reduce([count == 1 for count in counts])
        if not more.any():
            return alone
        alone |= more


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The sets of fixed effects that a model absorbs.

    The solver absorbs the largest set. The other sets enter as dummies that results do not show.
    """

    sets: list[EffectSet]
    hidden: np.ndarray | None = None  # Which of the other sets' dummies are not redundant.

    @cached_property
    def largest(self) -> int:
        return int(np.argmax([len(each.levels) for each in self.sets]))

    @property
    def groups(self) -> EffectSet:
        return self.sets[self.largest]

    @property
    def others(self) -> list[EffectSet]:
        return [each for at, each in enumerate(self.sets) if at != self.largest]

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """The dummies of all sets but the largest, without the first level of each set."""
        nothing = sparse.csr_array((len(self.groups.codes), 0))
        parts = [nothing, *(each.dummies()[:, 1:] for each in self.others)]
        matrix = sparse.csr_array(sparse.hstack(parts, format="csr"))
        return matrix if self.hidden is None else matrix[:, self.hidden]

    def refuse_oversized(self) -> None:
        count = sum(len(each.levels) for each in self.others)
        nobs = len(self.groups.codes)
        if count > _MAX_OTHER_LEVELS or count * nobs > _MAX_OTHER_CELLS:
            limit = min(_MAX_OTHER_LEVELS, _MAX_OTHER_CELLS // nobs)
            sets = listing(f"{each.label} ({len(each.levels):,})" for each in self.sets)
            raise DataError(
                f"Cannot absorb the fixed effects {sets}. The largest set may have any number of "
                f"levels, but with {counted(nobs)} the other sets together may have at most "
                f"{limit:,} levels. Use coarser groups, or absorb fewer sets."
            )

    def beside(self, exog: pd.DataFrame) -> pd.DataFrame:
        """Return the controls with a dummy for every fixed effect, because IV2SLS absorbs none."""
        count = len(self.groups.levels) + self.dummies.shape[1]
        if count > _MAX_2SLS_DUMMIES or count * len(exog) > _MAX_2SLS_CELLS:
            raise DataError(
                f"linearmodels' IV2SLS cannot absorb fixed effects, and {count:,} dummies on "
                f"{counted(len(exog))} are too many to include as controls. For the matching 2SLS "
                "estimates, use fit().least_squares() or compare()."
            )
        others = np.array(
            [f"{each.label}[T.{level}]" for each in self.others for level in each.levels[1:]]
        )
        names = [
            *(f"{self.groups.label}[{level}]" for level in self.groups.levels),
            *others[self.hidden],
        ]
        values = np.hstack(
            [exog.to_numpy(), self.groups.dummies().toarray(), self.dummies.toarray()]
        )
        return pd.DataFrame(values, exog.index, [*exog.columns, *names])

    def demeaned(
        self, columns: np.ndarray, weights: np.ndarray, precisions: np.ndarray
    ) -> np.ndarray:
        """Subtract group means. A column that is constant within groups becomes exactly zero."""
        effects = GroupEffects(self.groups.codes, self.dummies, np.empty((0, 0)))
        out = effects.demeaned(columns, weights)
        for left, column, precision in zip(out.T, columns.T, precisions, strict=True):
            if is_negligible(left, column, precision * np.sqrt(column**2 @ weights / len(column))):
                left[:] = 0
        return out


# --------------------------------------------------------------------------------------------------
# How many observations share an effect, whether it is absorbed or has a dummy.


def group_sizes(partitions: Iterable[np.ndarray], nobs: int) -> np.ndarray:
    """Return, for each observation, the size of the smallest group that it belongs to."""
    sizes = np.full(nobs, nobs)
    for codes in partitions:
        sizes = np.minimum(sizes, np.bincount(codes)[codes])
    return sizes


def cells_of_term(factors: list[Categories | Numbers], ncols: int) -> Iterator[np.ndarray]:
    """Yield each observation's cell in a categorical term, if every cell has its own coefficient.

    The cells are read from the categories and not from the dummies, so contrasts do not matter.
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
    for column in numbers:  # In treated:C(year), all untreated observations form one group.
        cells = np.where(column == 0, 0, cells + 1)
    yield cells


def groups_of_dummies(columns: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the groups that each run of adjacent, mutually exclusive dummies defines.

    The observations that no dummy in the run marks form the base group.
    """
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
    """Mark the observations for which a dummy is on. Return None if the column is not a dummy.

    A dummy takes two values, or the values -1, 0 and 1 of a sum contrast.
    """
    for values in (column[:_FIRST_LOOK], column):
        low, high = values.min(), values.max()
        between = values[(values != low) & (values != high)]
        if len(between) and (between.any() or (low, high) != (-1, 1)):
            return None
    return column == high if low < high else None
