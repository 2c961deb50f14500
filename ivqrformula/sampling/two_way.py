"""Two ways of clustering (Cameron, Gelbach and Miller 2011)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..solver.regression import Regression
from .clustered import Clustered
from .laws import Hotelling, Law
from .scheme import OneWay, Sampling


class TwoWay(Sampling):
    """Rows may depend on each other if they share a cluster of either way."""

    name = "clustered"

    def __init__(self, first: Clustered, second: Clustered) -> None:
        self.first, self.second = first, second
        self.cells = Clustered(first.codes * second.count + second.codes)

    def simplified(self) -> Sampling:
        """Where one way lies within the other, the outer one alone."""
        if self.cells.count == self.second.count:
            return self.first
        return self.second if self.cells.count == self.first.count else self

    @property
    def law(self) -> Law:
        return Hotelling(min(self.cluster_counts))

    @property
    def ways(self) -> tuple[Clustered, ...]:
        return self.first, self.second

    @property
    def cov_config(self) -> dict[str, Any]:
        return {"clusters": np.column_stack([self.first.codes, self.second.codes])}

    def among(self, rows: np.ndarray) -> Sampling:
        return TwoWay(self.first.among(rows), self.second.among(rows))

    def over_ways(
        self, variance: Callable[[OneWay], np.ndarray], floored: bool = False
    ) -> np.ndarray:
        """V1 + V2 - V12, which can be tiny or negative by chance.

        The floor is MacKinnon, Nielsen and Webb's (2024). Without it, a negative variance gets the
        mean of V1 and V2.
        """
        first, second = variance(self.first), variance(self.second)
        cov, mean = first + second - variance(self.cells), (first + second) / 2
        variances = np.where(np.diag(cov) > 0, np.diag(cov), np.diag(mean))
        if floored:
            variances = np.max([np.diag(each) for each in (cov, first, second)], axis=0)
        cov = _mended(cov, mean)
        scale = np.sqrt(np.maximum(variances, 0) / (np.abs(np.diag(cov)) + 1e-300))
        return cov * scale * scale[:, None]

    def with_blocks(self, joint: np.ndarray, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """Mending a whole matrix differs from mending its blocks.

        So each block of rows of the matrix's root is turned into a root of the fit's own.
        """
        root = _correlation_root(joint)
        rows = []
        first = 0
        for block in blocks:
            left, _, right = np.linalg.svd(root[first : first + len(block)], full_matrices=False)
            rows.append(np.sqrt(np.diag(block))[:, None] * _correlation_root(block) @ left @ right)
            first += len(block)
        return np.vstack(rows) @ np.vstack(rows).T

    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        first, second, both = (
            way.own_fit(design, summands, weights) for way in (self.first, self.second, self.cells)
        )
        return first + second - both

    def effective_count(self, shares: np.ndarray) -> float:
        return min(self.first.effective_count(shares), self.second.effective_count(shares))

    def bootstrap_weights(self, nobs: int, rng: np.random.Generator) -> np.ndarray:
        """Each way gives half, so a row's weight is still exponential."""
        first, second = (
            way.by_row(rng.gamma(0.5, size=way.count)) for way in (self.first, self.second)
        )
        return first + second

    def bootstrap_covs(self, sandwich: Callable[[Sampling], np.ndarray]) -> tuple[np.ndarray, ...]:
        """No weights have the variance V1 + V2 - V12. Ours have (V1 + V2) / 2.

        The sandwich supplies the ratio of the two, in which the density cancels.
        """
        return sandwich(self), (sandwich(self.first) + sandwich(self.second)) / 2


def _mended(cov: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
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


def _correlation_root(cov: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(cov)) + 1e-150
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
