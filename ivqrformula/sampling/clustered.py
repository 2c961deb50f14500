"""One way of clustering."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..solver.matrices import inverse_gram
from ..solver.regression import Regression
from .laws import Hotelling, Law
from .scheme import OneWay

_ENTRIES_AT_ONCE = 10**6


class Clustered(OneWay):
    """Rows with the same label may depend on each other."""

    name = "clustered"

    def __init__(self, labels: np.ndarray) -> None:
        distinct, self.codes = np.unique(labels, return_inverse=True)
        self.count = len(distinct)

    @property
    def law(self) -> Law:
        return Hotelling(self.count)

    @property
    def ways(self) -> tuple[Clustered, ...]:
        return (self,)

    @property
    def cov_config(self) -> dict[str, Any]:
        return {"clusters": self.codes.copy()}

    def among(self, rows: np.ndarray) -> Clustered:
        return Clustered(self.codes[rows])

    def totals(self, rows: np.ndarray) -> np.ndarray:
        return self._adder(np.ones(len(rows))) @ rows

    def by_row(self, totals: np.ndarray) -> np.ndarray:
        return totals[self.codes]

    def design_totals(self, design: Regression, summands: np.ndarray) -> Any:
        """Each cluster's sum of summand_i * row_i; sparse, if the design is."""
        return self._adder(summands) @ design.storage.rows

    def meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        totals = self.design_totals(design, design.weights * scores)
        return _dense(totals.T @ totals)

    def score_traces(self, design: Regression, scores: np.ndarray, onto: np.ndarray) -> np.ndarray:
        rows = design.matrix @ onto * design.weights[:, None]
        by_row = np.ascontiguousarray(scores.T, dtype=float)
        traces = np.zeros((len(scores), len(scores)))
        for column in rows.T:
            totals = (self._adder(column) @ by_row).T
            totals -= totals.mean(axis=1, keepdims=True)
            traces += totals @ totals.T
        return traces

    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        local = design.within(weights)
        inverse = inverse_gram(local.gram(weights))
        totals = self.design_totals(local, summands)
        fitted = np.empty(design.nobs)
        step = max(256, _ENTRIES_AT_ONCE // (design.ncols + 1))
        for first in range(0, design.nobs, step):
            rows = slice(first, first + step)
            whitened = local.storage.rows[rows] @ inverse
            fitted[rows] = np.einsum("nk,nk->n", _dense(totals[self.codes[rows]]), whitened)
        return fitted + design.effects.cluster_shift(summands, weights, self.codes)

    def effective_count(self, shares: np.ndarray) -> float:
        """G / (1 + the squared coefficient of variation) (Carter, Schnepel and Steigerwald)."""
        totals = self.totals(shares)
        return float(totals.sum() ** 2 / max(totals @ totals, 1e-300))

    def bootstrap_weights(self, nobs: int, rng: np.random.Generator) -> np.ndarray:
        return self.by_row(rng.exponential(size=self.count))

    def _adder(self, weights: np.ndarray) -> sparse.csr_array:
        rows, starts = self._members
        return sparse.csr_array((weights[rows], rows, starts), (self.count, len(rows)))

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows in the order of their clusters, and where each cluster starts."""
        rows = np.argsort(self.codes, kind="stable").astype(np.int32)
        return rows, np.append(0, np.cumsum(np.bincount(self.codes))).astype(np.int32)


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
