"""Sums within clusters. `clusters` numbers each row's cluster from zero, in one or two columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse


def ways(clusters: np.ndarray) -> np.ndarray:
    """A row of codes for each way of clustering."""
    return np.atleast_2d(clusters.T)


def cluster_count(clusters: np.ndarray) -> int:
    """The number of clusters; with two ways, the smaller."""
    return int(ways(clusters).max(axis=1).min()) + 1


def renumbered(clusters: np.ndarray) -> np.ndarray:
    """The codes without gaps."""
    codes = [np.unique(way, return_inverse=True)[1] for way in ways(clusters)]
    return np.array(codes).T.reshape(clusters.shape)


def cluster_sums(rows: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    """Add up the rows of each cluster of one way. Without clusters, each row is one."""
    if codes is None:
        return rows
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ rows


def clustered_square(rows: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """The covariance of the column sums of `rows`."""

    def one_way(codes: np.ndarray | None) -> np.ndarray:
        sums = cluster_sums(rows, codes)
        return sums.T @ sums

    return over_clusters(one_way, clusters)


def over_clusters(
    one_way: Callable[[np.ndarray | None], np.ndarray], clusters: np.ndarray | None
) -> np.ndarray:
    """A covariance from its one-way form: V1 + V2 - V12 (Cameron, Gelbach and Miller 2011).

    That can be negative in some directions. Those get the mean of V1 and V2 instead, and every
    variance that was positive stays as it was.
    """
    if clusters is None or clusters.ndim == 1:
        return one_way(clusters)
    first, second = clusters.T
    both = one_way(first) + one_way(second)
    cov = both - one_way(renumbered(first * (second.max() + 1) + second))
    scale = np.sqrt(np.diag(both)) + 1e-150
    sizes, vectors = np.linalg.eigh(both / scale / scale[:, None])
    sizes, vectors = np.sqrt(sizes[sizes > 1e-12]), vectors[:, sizes > 1e-12]
    whitener = vectors / sizes / scale[:, None]
    shares, turns = np.linalg.eigh(whitener.T @ cov @ whitener)
    if (shares > 0).all():
        return cov
    root = scale[:, None] * vectors * sizes @ turns * np.sqrt(np.where(shares > 0, shares, 0.5))
    mended = (root**2).sum(axis=1) + 1e-300
    root *= np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov) / mended, 1))[:, None]
    return root @ root.T
