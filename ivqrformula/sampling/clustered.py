"""One way of clustering."""

from __future__ import annotations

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
    def cluster_counts(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def cov_config(self) -> dict[str, Any]:
        return {"clusters": self.codes.copy()}

    def among(self, rows: np.ndarray) -> Clustered:
        return Clustered(self.codes[rows])

    def totals(self, rows: np.ndarray) -> np.ndarray:
        return self._adder(np.ones(len(rows))) @ rows

    def by_row(self, totals: np.ndarray) -> np.ndarray:
        return totals[self.codes]

    def design_totals(self, design: Regression, summands: np.ndarray) -> sparse.csr_array:
        """Each cluster's sum of summand_i * row_i."""
        return self._adder(summands) @ design.matrix

    def meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        totals = self.design_totals(design, design.weights * scores)
        return (totals.T @ totals).toarray()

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
            products = totals[self.codes[rows]].multiply(local.matrix[rows] @ inverse)
            fitted[rows] = products.sum(axis=1)
        return fitted + design.effects.cluster_shift(summands, weights, self.codes)

    def effective_count(self, shares: np.ndarray) -> float:
        """G / (1 + the squared coefficient of variation) (Carter, Schnepel and Steigerwald)."""
        totals = self.totals(shares)
        return float(totals.sum() ** 2 / max(totals @ totals, 1e-300))

    def bootstrap_weights(self, nobs: int, rng: np.random.Generator) -> np.ndarray:
        return self.by_row(rng.exponential(size=self.count))

    def _adder(self, weights: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((weights, (self.codes, np.arange(len(weights)))))
