"""What every sampling scheme answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..solver.regression import Regression
from .laws import Law


class Sampling(ABC):
    """Which rows are independent of which."""

    name: str  # Of its sandwich, as linearmodels spells it.

    @property
    @abstractmethod
    def law(self) -> Law:
        """The law of a test that rests on its variance."""

    @property
    def cluster_counts(self) -> tuple[int, ...]:
        return tuple(way.count for way in self.ways)

    @property
    @abstractmethod
    def ways(self) -> tuple[Any, ...]:
        """Each way of clustering on its own."""

    @property
    @abstractmethod
    def cov_config(self) -> dict[str, Any]:
        """What linearmodels keeps of it in a result."""

    @abstractmethod
    def among(self, rows: np.ndarray) -> Sampling:
        """The scheme of some of the rows."""

    @abstractmethod
    def over_ways(
        self, variance: Callable[[OneWay], np.ndarray], floored: bool = False
    ) -> np.ndarray:
        """A covariance from its one-way form. If `floored`, no variance is below one way's."""

    @abstractmethod
    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The part of row_i' (W' diag(weights) W)⁻¹ sum(summand_j * row_j) that comes from the
        rows j on which row i may depend, itself included. A jackknife leaves those out together."""

    @abstractmethod
    def effective_count(self, shares: np.ndarray) -> float:
        """How many equal clusters would spread the rows' `shares` as evenly."""

    @abstractmethod
    def bootstrap_weights(self, nobs: int, rng: np.random.Generator) -> np.ndarray:
        """An exponential weight for each row."""

    def bootstrap_covs(self, sandwich: Callable[[Sampling], np.ndarray]) -> tuple[np.ndarray, ...]:
        """The covariance that draws should have, and the one that the weights give, if not that."""
        return ()

    def with_blocks(self, joint: np.ndarray, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """The joint covariance of several fits, with each one's own on its diagonal."""
        return joint

    def knows_variance(self, design: Regression) -> bool:
        """Whether quantile scores sum to a variance of tau (1 - tau) W'W."""
        return False

    def leave_out_scores(
        self, design: Regression, scores: np.ndarray, density: np.ndarray, step: float = 1.0
    ) -> np.ndarray:
        """Each row's score, one Newton step towards the fit that leaves out its cluster.

        A cluster draws the fit towards itself and so hides part of its own score. To first order a
        whole `step` gives the jackknife variance (CR3), and half a step the unbiased one (CR2).
        """
        shifts = self.own_fit(design, design.weights * scores, design.weights * density)
        return scores + step * density * shifts

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """The covariance of the column sums of `rows`."""

        def one_way(way: OneWay) -> np.ndarray:
            totals = way.totals(rows)
            return totals.T @ totals

        return self.over_ways(one_way)

    def score_variance(
        self, design: Regression, scores: np.ndarray, onto: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        """The variance of onto' sum(w_i * row_i * score_i). Stacks give a stack.

        If `centred`, the clusters' sums are taken about their mean, as Hotelling's law expects.
        """
        if scores.ndim == 2:
            layers = zip(scores, onto, strict=True)
            return np.array([self.score_variance(design, *each, centred) for each in layers])
        total = centred * (design.transposed @ (design.weights * scores)) @ onto

        def one_way(way: OneWay) -> np.ndarray:
            square = onto.T @ way.meat(design, scores) @ onto
            return square - np.outer(total, total) / way.cluster_counts[0]

        return self.over_ways(one_way)


class OneWay(Sampling):
    """A scheme in which each row belongs to one independent unit."""

    @abstractmethod
    def totals(self, rows: np.ndarray) -> np.ndarray:
        """Each unit's sum."""

    @abstractmethod
    def by_row(self, totals: np.ndarray) -> np.ndarray:
        """For each row, the sum of its unit."""

    @abstractmethod
    def score_traces(self, design: Regression, scores: np.ndarray, onto: np.ndarray) -> np.ndarray:
        """For each two rows of `scores`, the trace of the covariance of their two sums
        onto' sum(w_i * row_i * score_i)."""

    @abstractmethod
    def meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        """The variance of sum(w_i * row_i * score_i)."""

    def over_ways(
        self, variance: Callable[[OneWay], np.ndarray], floored: bool = False
    ) -> np.ndarray:
        return variance(self)
