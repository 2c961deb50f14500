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
    @abstractmethod
    def cluster_counts(self) -> tuple[int, ...]:
        """For each way of clustering."""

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
    def leave_out_scores(
        self, design: Regression, scores: np.ndarray, density: np.ndarray
    ) -> np.ndarray:
        """The scores, with what the fit on `design` took from them by leaning on their rows."""

    @abstractmethod
    def bootstrap_weights(self, nobs: int, rng: np.random.Generator) -> np.ndarray:
        """An exponential weight for each row."""

    def bootstrap_scale(
        self, sandwich: Callable[[Sampling], np.ndarray], rows: np.ndarray
    ) -> np.ndarray | float:
        """What the draws of each combination in `rows` must be multiplied by."""
        return 1.0

    def with_blocks(self, joint: np.ndarray, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """The joint covariance of several fits, with each one's own on its diagonal."""
        return joint

    def knows_variance(self, design: Regression) -> bool:
        """Whether quantile scores sum to a variance of tau (1 - tau) W'W."""
        return False

    def about_the_mean(self, variances: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """A stack of variances as `law` expects them, given the sums that they are of."""
        return variances

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """The covariance of the column sums of `rows`."""

        def one_way(way: OneWay) -> np.ndarray:
            totals = way.totals(rows)
            return totals.T @ totals

        return self.over_ways(one_way)

    def score_variance(
        self, design: Regression, scores: np.ndarray, onto: np.ndarray
    ) -> np.ndarray:
        """The variance of onto' sum(w_i * row_i * score_i). Stacks give a stack."""
        if scores.ndim == 2:
            return np.array(
                [self.score_variance(design, *each) for each in zip(scores, onto, strict=True)]
            )
        return self.over_ways(lambda way: onto.T @ way.meat(design, scores) @ onto)


class OneWay(Sampling):
    """A scheme in which each row belongs to one independent unit."""

    @abstractmethod
    def totals(self, rows: np.ndarray) -> np.ndarray:
        """Each unit's sum."""

    @abstractmethod
    def by_row(self, totals: np.ndarray) -> np.ndarray:
        """For each row, the sum of its unit."""

    @abstractmethod
    def meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        """The variance of sum(w_i * row_i * score_i)."""

    def over_ways(
        self, variance: Callable[[OneWay], np.ndarray], floored: bool = False
    ) -> np.ndarray:
        return variance(self)
