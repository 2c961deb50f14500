"""Fixed effects that a regression absorbs instead of giving each a column.

`GroupEffects` holds one large set of them. `NoEffects` has the same methods and does nothing, so
that no caller needs to ask whether a model has fixed effects.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .compiling import writable
from .ranks import walk_up

# Takes the fixed effect less each observation's value. Returns each observation's term in the
# effect's estimating equation, and that term's derivative.
Equation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_FEWEST_SAMPLED = 20  # Groups. A subsample of fewer would not represent the sample.
_MOST_STEPS = 60  # Even by bisection alone, so many steps exhaust double precision.


class Partition:
    """Observations divided by their labels, such as those of clusters."""

    def __init__(self, labels: np.ndarray) -> None:
        distinct, self.codes = np.unique(labels, return_inverse=True)
        self.count = len(distinct)

    def totals(self, rows: Any, factors: np.ndarray | None = None) -> Any:
        """Each part's sum of factor_i * row_i. It is sparse if `rows` is."""
        members, starts = self._members
        factors = np.ones(len(members)) if factors is None else factors[members]
        return sparse.csr_array((factors, members, starts), (self.count, len(members))) @ rows

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The observations in the order of their parts, and where each part starts."""
        members = np.argsort(self.codes, kind="stable").astype(np.int32)
        return members, np.append(0, np.cumsum(np.bincount(self.codes))).astype(np.int32)


class Cells(NamedTuple):
    """The pairs of a cluster and a group that occur, ordered by cluster."""

    codes: np.ndarray  # Each observation's pair.
    clusters: np.ndarray
    groups: np.ndarray
    starts: np.ndarray  # Of each cluster's pairs.

    def table(self, values: np.ndarray) -> sparse.csr_array:
        """The sums of `values`, with a row for each cluster and a column for each group."""
        return sparse.csr_array((np.bincount(self.codes, values), self.groups, self.starts))


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """The group of each observation, and the dummies of any smaller sets of fixed effects.

    Those dummies are the design's first columns, as `demeaned(dummies) @ recode`. The solver uses
    them before they are demeaned, while they are still sparse.
    """

    groups: np.ndarray
    dummies: sparse.csr_array
    recode: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups)

    @property
    def count(self) -> int:
        """The number of absorbed fixed effects."""
        return len(self.sizes)

    @property
    def columns(self) -> int:
        """How many of the design's first columns are dummies for the smaller sets of effects."""
        return self.dummies.shape[1]

    def take(self, rows: np.ndarray) -> GroupEffects:
        """The fixed effects of a subsample, with its groups numbered afresh."""
        groups = np.unique(self.groups[rows], return_inverse=True)[1]
        return GroupEffects(groups, self.dummies[rows], self.recode)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values`, or of each of their columns, in each group."""
        return self._summing @ values

    @cached_property
    def _summing(self) -> sparse.csr_array:
        nobs = len(self.groups)
        return sparse.csr_array((np.ones(nobs), (self.groups, np.arange(nobs))), (self.count, nobs))

    def divisors(self, weights: np.ndarray) -> np.ndarray:
        """Each group's total weight, or infinity if it has none, so that a ratio to it is zero."""
        totals = self.totals(weights)
        return np.where(totals != 0, totals, np.inf)

    def means(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each group's weighted mean, or zero for a group with no weight."""
        return (self.totals((columns.T * weights).T).T / self.divisors(weights)).T

    def by_observation(self, values: np.ndarray) -> np.ndarray:
        """For each observation, the value of its group."""
        return values.take(self.groups, axis=0)

    def demeaned(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The within transformation: each column less its weighted mean in the group."""
        means = self.by_observation(self.means(columns, weights))
        return np.subtract(columns, means, out=means)

    def leverage(self, weights: np.ndarray) -> np.ndarray:
        """One over the group's total weight, which its fixed effect adds to w' (W'FW)⁻¹ w."""
        return self.by_observation(1 / self.divisors(weights))

    def cells(self, clusters: Partition) -> Cells:
        known = _CELLS.setdefault(self, weakref.WeakKeyDictionary())
        if clusters not in known:
            pairs, codes = np.unique(clusters.codes * self.count + self.groups, return_inverse=True)
            owners, groups = np.divmod(pairs, self.count)
            starts = np.searchsorted(owners, np.arange(clusters.count + 1))
            known[clusters] = Cells(codes, owners, groups, starts)
        return known[clusters]

    def cluster_shift(
        self, summands: np.ndarray, weights: np.ndarray, clusters: Partition
    ) -> np.ndarray:
        """How far the `summands` of an observation's own cluster move its fixed effect."""
        cells = self.cells(clusters).codes
        return np.bincount(cells, summands)[cells] * self.leverage(weights)

    def imbalance(self, scores: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What to subtract from the scores in `rows` so that each group's scores sum to zero."""
        groups = self.groups[rows]
        return self.totals(scores * weights)[groups] / np.bincount(groups, weights[rows])[groups]

    def subsample(self, chances: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observations in a random sample of whole groups, and their sampling probabilities."""
        by_group = self.totals(chances) / self.sizes
        chances = self.by_observation(
            by_group if by_group.sum() >= _FEWEST_SAMPLED else by_group * 0 + 1
        )
        rows = np.flatnonzero(self.by_observation(uniforms) < chances)
        return rows, chances[rows]

    def roots(
        self, equation: Equation, values: np.ndarray, weights: np.ndarray, tau: float, reach: float
    ) -> np.ndarray:
        """The root of each group's equation that lies within `reach` of its tau-th quantile.

        Newton's steps are kept inside a bracket, and only unfinished groups are computed again.
        """
        found, totals = self.quantiles(values, weights, tau), self.totals(weights)
        low, high = found - reach, found + reach
        rows = np.arange(len(values))
        for _ in range(_MOST_STEPS):
            members = self.groups[rows]
            value, slope = (
                np.bincount(members, weights[rows] * terms, self.count)
                for terms in equation(found[members] - values[rows])
            )
            is_open = np.abs(value) > 1e-13 * totals
            if not is_open.any():
                break
            low = np.where(value < 0, found, low)
            high = np.where(value > 0, found, high)
            newton = found - value / np.where(slope > 0, slope, np.nan)
            step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
            found, rows = np.where(is_open, step, found), rows[is_open[members]]
        return found

    def room_below(self, resids: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        """How far each effect can fall from an optimum without raising the loss.

        That is zero, unless the group's quantile is a whole interval between two observations.
        """
        below, count = np.flatnonzero(resids < 0), len(self.sizes)
        nearest = np.full(count, np.inf)
        np.minimum.at(nearest, self.groups[below], -resids[below])
        shares = np.bincount(self.groups[below], weights[below], count) / self.totals(weights)
        return np.where(shares >= tau * (1 - 1e-9), nearest, 0)

    def quantiles(self, values: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        """Each group's tau-th quantile, or the midpoint where that quantile is an interval."""
        lowest = values[self.around_quantiles(values, weights, tau)[1]]
        return lowest + self.room_below(lowest[self.groups] - values, weights, 1 - tau) / 2

    def around_quantiles(self, values: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        """The observations just below, at and just above each group's lowest tau-th quantile.

        That quantile is the group's best fixed effect, given the other coefficients.
        """
        wanted = self.totals(weights) * (tau - 1e-9)
        around = np.full((3, self.count), -1)
        groups, weights = writable(self.groups, np.int64), writable(weights)
        walk_up(np.argsort(values), groups, weights, wanted, around)
        return np.where(around < 0, around[1], around)


# Kept apart from the effects, which are pickled, and only for as long as both keys live.
_CELLS: weakref.WeakKeyDictionary[GroupEffects, weakref.WeakKeyDictionary[Partition, Cells]] = (
    weakref.WeakKeyDictionary()
)


class NoEffects:
    """The methods of `GroupEffects`, for a model that absorbs no fixed effects."""

    count = 0
    columns = 0

    def take(self, rows: np.ndarray) -> NoEffects:
        return self

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def means(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return columns[:0]

    def by_observation(self, values: np.ndarray) -> float:
        return 0.0

    def demeaned(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return columns

    def leverage(self, weights: np.ndarray) -> float:
        return 0.0

    def cluster_shift(
        self, summands: np.ndarray, weights: np.ndarray, clusters: Partition
    ) -> float:
        return 0.0

    def imbalance(self, scores: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> float:
        return 0.0

    def quantiles(self, values: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        return np.empty(0)

    def roots(
        self, equation: Equation, values: np.ndarray, weights: np.ndarray, tau: float, reach: float
    ) -> np.ndarray:
        return np.empty(0)

    def subsample(self, chances: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(uniforms < chances)
        return rows, chances[rows]


NO_EFFECTS = NoEffects()


Effects = GroupEffects | NoEffects
