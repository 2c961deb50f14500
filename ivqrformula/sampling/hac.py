"""Serial correlation: the HAC variance of Newey and West (1987), and Driscoll and Kraay's (1998).

    meat = sum over periods t and s of k(|t - s|) S_t S_s'

S_t is the sum of the scores in period t, and k is a kernel. A period without observations has
S_t = 0, so a gap does not make its neighbours adjacent.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import matmul_toeplitz

from ..solver.regression import Regression
from .reference import Reference
from .schemes import INDEPENDENT, Clustered, Sampling


class HAC(Sampling):
    """`times` counts periods from zero, and `kernel` holds k(0), k(1), and so on."""

    name = "kernel"

    def __init__(self, times: np.ndarray, kernel: np.ndarray, description: str) -> None:
        self.times, self.kernel, self.description = times, kernel, description
        self._periods, self._observed = Clustered(times), np.unique(times)

    def neighbour_sums(self, scores: np.ndarray) -> np.ndarray:
        return self._smoothed(self._periods.totals(scores), self.kernel)[self._periods.codes]

    def among(self, rows: np.ndarray) -> HAC:
        return HAC(self.times[rows], self.kernel, self.description)

    @property
    def groupings(self) -> tuple[Clustered, ...]:
        return self._without_lags.ways

    @cached_property
    def reference(self) -> Reference:
        """The meat is as noisy as that of T² / sum of k(|t - s|)² independent clusters.

        These are Tukey's equivalent degrees of freedom, as in Lazarus, Lewis, Stock and Watson
        (2018). Without lags they are the number of periods.
        """
        count = self._periods.count
        squares = self._smoothed(np.ones(count), self.kernel**2).sum()
        return Reference(max(round(count**2 / squares), 2))

    def variance_of_sum(self, summands: np.ndarray, centred: bool) -> np.ndarray:
        totals = self._periods.totals(summands)
        totals = totals - centred * totals.mean(axis=0)
        return totals.T @ self._smoothed(totals, self.kernel)

    def score_variance(
        self, design: Regression, scores: np.ndarray, onto: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        if scores.ndim > 1:
            pairs = zip(scores, onto, strict=True)
            return np.array([self.score_variance(design, *each, centred) for each in pairs])
        summands = (design.matrix @ onto) * (design.weights * scores)[:, None]
        return self.variance_of_sum(summands, centred)

    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._without_lags.own_fit(design, summands, weights)

    def leave_out_scores(
        self, design: Regression, scores: np.ndarray, density: np.ndarray, step: float = 1.0
    ) -> np.ndarray:
        return self._without_lags.leave_out_scores(design, scores, density, step)

    @property
    def _without_lags(self) -> Sampling:
        """A panel leaves out a whole period at a time, and a single series one observation."""
        return self._periods if self._periods.count < len(self.times) else INDEPENDENT

    def _smoothed(self, totals: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        """For each observed period t, the sum over s of kernel[|t - s|] totals[s]."""
        span = self._observed[-1] + 1
        every_period, column = np.zeros((span, *totals.shape[1:])), np.zeros(span)
        every_period[self._observed], column[: len(kernel)] = totals, kernel[:span]
        return matmul_toeplitz(column, every_period)[self._observed]
