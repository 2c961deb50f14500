"""One large set of effects, which a regression absorbs instead of giving each a column."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

# A group's own density-weighted mean counts half once it rests on this many rows.
_ROWS_FOR_OWN_MEAN = 40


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

    def means(self, columns: np.ndarray, weights: np.ndarray, shrunk: bool = False) -> np.ndarray:
        """Each group's weighted mean; zero for a group with no weight.

        A few rows near a quantile give a noisy mean, and taking it out would eat into their own
        variation. A `shrunk` mean leans towards the whole sample's, of columns already demeaned.
        """
        totals, rows = self.totals(weights), np.arange(len(weights))
        shares = np.divide(
            weights, totals[self.groups], out=np.zeros(len(rows)), where=totals[self.groups] != 0
        )
        means = (
            sparse.csc_array(
                (shares, self.groups, np.r_[rows, len(rows)]), (len(totals), len(rows))
            )
            @ columns
        )
        if not shrunk:
            return means
        own = 1 / (1 + _ROWS_FOR_OWN_MEAN * self.totals(shares**2))
        overall = weights @ columns / weights.sum()
        return overall + (own * (means - overall).T).T

    def demeaned(
        self, columns: np.ndarray, weights: np.ndarray, shrunk: bool = False
    ) -> np.ndarray:
        means = self.means(columns, weights, shrunk).take(self.groups, axis=0)
        return np.subtract(columns, means, out=means)

    def inflation(self, weights: np.ndarray, clusters: np.ndarray | None) -> np.ndarray | float:
        """What restores the variance that demeaning took from each row's residual.

        Clusters that hold whole groups lose none.
        """
        for way in () if clusters is None else np.atleast_2d(clusters.T):
            one_each = np.zeros(len(self.sizes), way.dtype)
            one_each[self.groups] = way
            if (one_each[self.groups] == way).all():
                return 1.0
        shares = weights / (self.totals(weights)[self.groups] + 1e-300)
        left = 1 - 2 * shares + self.totals(shares**2)[self.groups]
        return np.where(left > 1e-9, 1 / np.sqrt(np.abs(left) + 1e-300), 0)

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
