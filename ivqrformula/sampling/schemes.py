"""Sampling schemes: which observations may be correlated with which.

Every variance in the package is the `meat` of some scores s,

    sum over i and j of K_ij s_i s_j'

where K_ij is one if observations i and j may be correlated and zero if not, or a kernel's weight
between the two. A scheme defines K through `neighbour_sums`. The rest follows from that, and a
scheme overrides it only to be faster, or to allow for few clusters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..solver.effects import Partition
from ..solver.matrices import inverse_gram
from ..solver.regression import Regression
from .reference import Reference

_ENTRIES_AT_ONCE = 10**6  # Of a dense block of the design. That is 8 MB, so it stays in cache.


class Sampling(ABC):
    name: str  # Of its sandwich, as linearmodels spells it.
    description = ""  # What outputs call it, where the name does not say enough.

    @abstractmethod
    def neighbour_sums(self, scores: np.ndarray) -> np.ndarray:
        """K @ scores: for each observation, the sum over those it may be correlated with."""

    @abstractmethod
    def among(self, rows: np.ndarray) -> Sampling:
        """The scheme of a subsample."""

    @property
    def ways(self) -> tuple[Clustered, ...]:
        """Each way of clustering, if there are any."""
        return ()

    @property
    def groupings(self) -> tuple[Clustered, ...]:
        """Each division into groups within which any correlation is allowed."""
        return self.ways

    @property
    def reference(self) -> Reference:
        return Reference(min((way.count for way in self.ways), default=None))

    def meat(self, scores: np.ndarray) -> np.ndarray:
        """The covariance of the column sums of `scores`."""
        return scores.T @ self.neighbour_sums(scores)

    def design_meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        """The `meat` of weight_i * score_i * w_i, where w_i is a row of the design."""
        return self.meat(design.matrix.toarray() * (design.weights * scores)[:, None])

    def over_ways(
        self, variance: Callable[[Sampling], np.ndarray], floored: bool = False
    ) -> np.ndarray:
        """`variance(self)`. Two-way clusters instead combine those of three one-way schemes."""
        return variance(self)

    def knows_variance(self, design: Regression) -> bool:
        """Whether the meat of quantile scores is known to be tau (1 - tau) W'W."""
        return False

    def score_variance(
        self, design: Regression, scores: np.ndarray, onto: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        """onto' design_meat onto, for each of a stack of scores and matrices.

        If `centred`, clusters' sums are taken about their mean, as Hotelling's T² expects.
        """

        def variance(layer: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            total = centred * (design.transposed @ (design.weights * layer)) @ matrix
            return self.over_ways(
                lambda way: matrix.T @ way.design_meat(design, layer) @ matrix - _mean(way, total)
            )

        if scores.ndim == 1:
            return variance(scores, onto)
        return np.array([variance(*each) for each in zip(scores, onto, strict=True)])

    def variance_of_sum(self, summands: np.ndarray, centred: bool) -> np.ndarray:
        """The `meat`, taken about the clusters' mean if `centred`."""
        total = centred * summands.sum(axis=0)
        return self.over_ways(lambda way: way.meat(summands) - _mean(way, total))

    def score_traces(self, design: Regression, scores: np.ndarray, onto: np.ndarray) -> np.ndarray:
        """For each two rows of `scores`, the trace of the covariance of their two moment vectors
        onto' sum(weight_i * score_i * w_i)."""
        by_observation = np.ascontiguousarray(scores.T, dtype=float)
        traces = np.zeros((len(scores), len(scores)))
        for column in (design.matrix @ onto).T * design.weights:
            summands = by_observation * column[:, None]
            traces += self.variance_of_sum(summands, centred=True)
        return traces

    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The part of w_i' (W' diag(weights) W)⁻¹ sum(summand_j * w_j) that a jackknife leaves out:
        that of observation i itself, or of its cluster."""
        local = design.within(weights)
        leverage = local.quadratic_forms(inverse_gram(local.gram(weights)))
        return summands * (leverage + design.effects.leverage(weights))

    def leave_out_scores(
        self, design: Regression, scores: np.ndarray, density: np.ndarray, step: float = 1.0
    ) -> np.ndarray:
        """Scores that allow for each observation, or cluster, drawing the fit towards itself.

        Without clusters they are score / sqrt(1 - leverage): HC2 (MacKinnon and White 1985). With
        clusters they take one Newton step towards the fit that leaves out the cluster. To first
        order a whole `step` gives the jackknife variance (CR3), and half a step the unbiased one
        (CR2; Bell and McCaffrey 2002).
        """
        weights = design.weights * density
        if self.ways:
            return scores + step * density * self.own_fit(design, design.weights * scores, weights)
        leverage = self.own_fit(design, weights, weights)
        return scores / np.sqrt(np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf))

    def bootstrap_weights(self, nobs: int, rng: np.random.Generator) -> np.ndarray:
        """An exponential weight for each observation, which a cluster's members share."""
        if not self.ways:
            return rng.exponential(size=nobs)
        if len(self.ways) == 1:
            return rng.exponential(size=self.ways[0].count)[self.ways[0].codes]
        return np.sum([rng.gamma(0.5, size=way.count)[way.codes] for way in self.ways], axis=0)


def _mean(way: Sampling, total: np.ndarray) -> np.ndarray | float:
    """What the clusters' mean adds to the meat of scores with that total."""
    return np.outer(total, total) / way.ways[0].count if way.ways else 0.0


class Independent(Sampling):
    name = "robust"

    def __init__(self, df_resid: int | None = None) -> None:
        self.df_resid = df_resid  # If given, tests use t and F in place of the normal.

    @property
    def reference(self) -> Reference:
        return Reference(self.df_resid + 1, is_unbiased=True) if self.df_resid else Reference()

    def neighbour_sums(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def among(self, rows: np.ndarray) -> Sampling:
        return self

    def design_meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        return design.gram((design.weights * scores) ** 2)

    def knows_variance(self, design: Regression) -> bool:
        """Sampling weights may depend on the outcome, and then the scores themselves are needed."""
        return not design.is_weighted

    def score_variance(
        self, design: Regression, scores: np.ndarray, onto: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        return onto.swapaxes(-1, -2) @ self.design_meat(design, scores) @ onto

    def score_traces(self, design: Regression, scores: np.ndarray, onto: np.ndarray) -> np.ndarray:
        lengths = design.weights * np.sqrt(design.quadratic_forms(onto @ onto.T))
        traces, step = np.zeros((len(scores), len(scores))), _ENTRIES_AT_ONCE // len(scores)
        for first in range(0, design.nobs, step):
            rows = slice(first, first + step)
            traces += self.meat((scores[:, rows] * lengths[rows]).T)
        return traces


INDEPENDENT = Independent()


class Clustered(Partition, Sampling):
    """Observations with the same label may be correlated (Liang and Zeger 1986)."""

    name = "clustered"

    @property
    def ways(self) -> tuple[Clustered, ...]:
        return (self,)

    def neighbour_sums(self, scores: np.ndarray) -> np.ndarray:
        return self.totals(scores)[self.codes]

    def among(self, rows: np.ndarray) -> Clustered:
        return Clustered(self.codes[rows])

    def meat(self, scores: np.ndarray) -> np.ndarray:
        totals = self.totals(scores)
        return totals.T @ totals

    def design_meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        totals = design.cluster_totals(self, design.weights * scores)
        meat = totals.T @ totals
        return meat.toarray() if sparse.issparse(meat) else meat

    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        local = design.within(weights)
        fitted = local.cluster_fits(self, summands, inverse_gram(local.gram(weights)))
        return fitted + design.effects.cluster_shift(summands, weights, self)


class TwoWay(Sampling):
    """Observations that share a cluster of either way may be correlated.

    The covariance is V1 + V2 - V12 (Cameron, Gelbach and Miller 2011).
    """

    name = "clustered"

    def __init__(self, first: Clustered, second: Clustered) -> None:
        self.first, self.second = first, second
        self.cells = Clustered(first.codes * second.count + second.codes)

    @property
    def ways(self) -> tuple[Clustered, ...]:
        return self.first, self.second

    def simplified(self) -> Sampling:
        """Where one way lies within the other, the outer one alone."""
        if self.cells.count == self.second.count:
            return self.first
        return self.second if self.cells.count == self.first.count else self

    def neighbour_sums(self, scores: np.ndarray) -> np.ndarray:
        return self._either_way(lambda way: way.neighbour_sums(scores))

    def among(self, rows: np.ndarray) -> Sampling:
        return TwoWay(self.first.among(rows), self.second.among(rows))

    def meat(self, scores: np.ndarray) -> np.ndarray:
        return self.over_ways(lambda way: way.meat(scores))

    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._either_way(lambda way: way.own_fit(design, summands, weights))

    def over_ways(
        self, variance: Callable[[Sampling], np.ndarray], floored: bool = False
    ) -> np.ndarray:
        """V1 + V2 - V12, which can be tiny or negative by chance.

        If `floored`, no variance is below V1's or V2's (MacKinnon, Nielsen and Webb 2024).
        Otherwise a negative one gets the mean of the two.
        """
        first, second = variance(self.first), variance(self.second)
        cov, mean = first + second - variance(self.cells), (first + second) / 2
        variances = np.where(np.diag(cov) > 0, np.diag(cov), np.diag(mean))
        if floored:
            variances = np.max([np.diag(each) for each in (cov, first, second)], axis=0)
        cov = _positive_definite(cov, mean)
        scale = np.sqrt(np.maximum(variances, 0) / (np.abs(np.diag(cov)) + 1e-300))
        return cov * scale * scale[:, None]

    def _either_way(self, total: Callable[[Clustered], np.ndarray]) -> np.ndarray:
        return total(self.first) + total(self.second) - total(self.cells)


def _positive_definite(cov: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
    """`cov`, with `stand_in` in the directions where it is negative."""
    scale = np.sqrt(np.diag(stand_in)) + 1e-150
    sizes, vectors = np.linalg.eigh(stand_in / scale / scale[:, None])
    sizes, vectors = np.sqrt(sizes[sizes > 1e-12]), vectors[:, sizes > 1e-12]
    whitener = vectors / sizes / scale[:, None]
    shares, turns = np.linalg.eigh(whitener.T @ cov @ whitener)
    if (shares > 0).all() and len(shares) == len(cov):
        return cov
    root = scale[:, None] * vectors * sizes @ turns * np.sqrt(np.where(shares > 0, shares, 1))
    return root @ root.T
