"""Sums within clusters. `clusters` numbers each row's cluster from zero, in one or two columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence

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


def signed_ways(clusters: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each way, and with two their intersection, which a sum over both would count twice."""
    if clusters.ndim == 1:
        return [(1, clusters)]
    first, second = clusters.T
    return [(1, first), (1, second), (-1, renumbered(first * (second.max() + 1) + second))]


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
    one_way: Callable[[np.ndarray | None], np.ndarray],
    clusters: np.ndarray | None,
    floored: bool = False,
) -> np.ndarray:
    """A covariance from its one-way form: V1 + V2 - V12 (Cameron, Gelbach and Miller 2011).

    That can be tiny by chance. If `floored`, no variance is less than either way's own (MacKinnon,
    Nielsen and Webb 2024).
    """
    if clusters is None or clusters.ndim == 1:
        return one_way(clusters)
    first, second, cells = (one_way(codes) for _, codes in signed_ways(clusters))
    mean, cov = (first + second) / 2, first + second - cells
    variances = np.where(np.diag(cov) > 0, np.diag(cov), np.diag(mean))
    if floored:
        variances = np.max([np.diag(each) for each in (cov, first, second)], axis=0)
    cov = _mended(cov, mean)
    scale = np.sqrt(variances / (np.diag(cov) + 1e-300))
    return cov * scale * scale[:, None]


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


def with_blocks(
    joint: np.ndarray, blocks: Sequence[np.ndarray], clusters: np.ndarray | None
) -> np.ndarray:
    """The joint covariance with each fit's own on its diagonal.

    Two ways need this, because mending a whole matrix differs from mending its blocks. Each block
    of rows of the matrix's root is turned into a root of the fit's own covariance.
    """
    if clusters is None or clusters.ndim == 1:
        return joint
    root, rows, first = _correlation_root(joint), [], 0
    for block in blocks:
        left, _, right = np.linalg.svd(root[first : first + len(block)], full_matrices=False)
        rows.append(np.sqrt(np.diag(block))[:, None] * _correlation_root(block) @ left @ right)
        first += len(block)
    return np.vstack(rows) @ np.vstack(rows).T


def _correlation_root(cov: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(cov)) + 1e-150
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def coarsest(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Both ways, or if one lies within the other, the outer one alone."""
    cells = len(np.unique(first * (second.max() + 1) + second))
    if cells == second.max() + 1:
        return first
    return second if cells == first.max() + 1 else np.column_stack([first, second])
