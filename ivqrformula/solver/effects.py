"""One large set of effects, which a regression absorbs instead of giving each a column."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Effects:
    """The group of each row, and the dummies of any smaller sets.

    Those dummies are the design's first columns: `demeaned(dummies) @ recode`. The solver works on
    them as they are here, where they are still sparse.
    """

    groups: np.ndarray
    dummies: sparse.csr_array
    recode: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups)

    def take(self, rows: np.ndarray) -> Effects:
        groups = np.unique(self.groups[rows], return_inverse=True)[1]
        return Effects(groups, self.dummies[rows], self.recode)

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups, values, len(self.sizes))

    def means(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each group's weighted mean; zero for a group with no weight."""
        rows = np.arange(len(weights) + 1)
        shape = len(self.sizes), len(weights)
        return sparse.csc_array((self.shares(weights), self.groups, rows), shape) @ columns

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Each row's share of its group's weight."""
        totals = self.totals(weights)[self.groups]
        return np.divide(weights, totals, out=np.zeros(len(weights)), where=totals != 0)

    def demeaned(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        means = self.means(columns, weights).take(self.groups, axis=0)
        return np.subtract(columns, means, out=means)

    def room_below(self, resids: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        """How far each effect can fall from an optimum at no cost.

        That is not at all, unless the group's quantile is a whole interval between two rows.
        """
        below, count = np.flatnonzero(resids < 0), len(self.sizes)
        nearest = np.full(count, np.inf)
        np.minimum.at(nearest, self.groups[below], -resids[below])
        shares = np.bincount(self.groups[below], weights[below], count) / self.totals(weights)
        return np.where(shares >= tau * (1 - 1e-9), nearest, 0)

    def quantiles(self, values: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        """Each group's tau quantile. Where that is an interval, its midpoint."""
        lowest = self.around_quantiles(values, weights, tau)[0]
        return lowest + self.room_below(lowest[self.groups] - values, weights, 1 - tau) / 2

    def around_quantiles(
        self, values: np.ndarray, weights: np.ndarray, tau: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each group's lowest tau quantile, and a mask of that row and its two neighbours.

        The quantile is the group's best effect, given the other coefficients.
        """
        nobs, by_value = len(values), np.argsort(values)
        order = by_value[np.sort(self.groups[by_value] * nobs + np.arange(nobs)) % nobs]
        upto, ends = np.cumsum(weights[order]), np.cumsum(self.sizes)
        wanted = upto[ends - 1] - self.totals(weights) * (1 - tau + 1e-9)
        places = np.clip(np.searchsorted(upto, wanted) + np.c_[-1:2], ends - self.sizes, ends - 1)
        near = np.zeros(nobs, dtype=bool)
        near[order[places]] = True
        return values[order[places[1]]], near
