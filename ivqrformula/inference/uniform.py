"""Inference that holds at every quantile at once: the largest t statistic and its distribution.

A coefficient's path has one value for each quantile. A term's has a block of `size` values for
each, and the root of the block's Wald statistic stands in for |t|.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..estimation.clusters import cluster_count
from ..estimation.scores import inverse_root
from .error_noise import Noise
from .reference import spare_clusters

_FEW_CLUSTERS = 200  # With more, the noise in the standard errors is too small to matter.


def whitener(cov: np.ndarray, size: int) -> np.ndarray:
    """The matrix that gives each block unit covariance."""
    blocks = [slice(at, at + size) for at in range(0, len(cov), size)]
    return linalg.block_diag(*(inverse_root(cov[block, block]) for block in blocks))


def largest_t(ratios: np.ndarray, size: int, one_sided: bool) -> np.ndarray:
    """The largest statistic along the last axis of whitened values."""
    if one_sided:
        return np.maximum(ratios.max(axis=-1), 0)
    return np.linalg.norm(ratios.reshape(*ratios.shape[:-1], -1, size), axis=-1).max(axis=-1)


def largest_t_draws(
    cov: np.ndarray,
    clusters: np.ndarray | None,
    reps: int,
    seed: np.random.SeedSequence,
    size: int = 1,
    one_sided: bool = False,
    noise: Noise | None = None,
) -> np.ndarray:
    """Draws of the largest statistic of a normal path with mean zero and covariance `cov`.

    With few clusters each draw is divided by a draw of its own standard errors, so that every
    block follows Hotelling's law.
    """
    white = whitener(cov, size)
    root, rng = _root(white.T @ cov @ white), np.random.default_rng(seed)
    draws = rng.standard_normal((reps, len(cov))) @ root
    if clusters is not None and (count := cluster_count(clusters)) <= _FEW_CLUSTERS * size:
        firsts = root if size == 1 else np.linalg.qr(root[:, ::size], mode="r")
        squares = sum(
            (rng.standard_normal((reps, len(firsts))) @ firsts) ** 2
            for _ in range(spare_clusters(clusters, size))
        )
        draws /= np.repeat(np.sqrt(squares / count) + 1e-300, size, axis=1)
    if noise is not None:
        draws += rng.standard_normal(draws.shape) @ _root(white.T @ noise.jitter @ white)
        draws *= np.exp(rng.standard_normal(draws.shape) @ _root(noise.log_errors))
    return largest_t(draws, size, one_sided)


def _root(cov: np.ndarray) -> np.ndarray:
    """The symmetric root, which does not depend on the signs that LAPACK gives eigenvectors."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
