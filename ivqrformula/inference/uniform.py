"""Inference that holds at every quantile at once: the largest t statistic and its distribution.

A coefficient's path has one value for each quantile. A term's has a block of `size` values for
each, and the root of the block's Wald statistic stands in for |t|.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..errors import EstimationError
from ..sampling.laws import Law
from ..solver.matrices import inverse_root

REPS = 10_000


class JointEstimates(NamedTuple):
    """`size` values for each quantile in turn: the source of every uniform band and sup test."""

    values: np.ndarray
    cov: np.ndarray
    law: Law
    size: int = 1
    noise: np.ndarray | None = None  # The covariance of the log standard errors.

    def largest_t(self, one_sided: bool = False) -> float:
        white = whitener(self.cov, self.size)
        if not np.allclose(np.diag(white.T @ self.cov @ white), 1, atol=1e-3):
            raise EstimationError(
                "The covariance of these estimates is singular, so they cannot be tested. Test "
                "fewer columns, or use more clusters or bootstrap draws."
            )
        return float(_largest(self.values @ white, self.size, one_sided))

    def null_draws(
        self, reps: int, seed: np.random.SeedSequence, one_sided: bool = False
    ) -> np.ndarray:
        """Draws of `largest_t` where the true values are zero."""
        white, rng = whitener(self.cov, self.size), np.random.default_rng(seed)
        root = _root(white.T @ self.cov @ white)
        draws = rng.standard_normal((reps, len(root))) @ root
        draws /= self.law.error_draws(root, self.size, reps, rng)
        if self.noise is not None:
            draws *= np.exp(rng.standard_normal(draws.shape) @ _root(self.noise))
        return _largest(draws, self.size, one_sided)


def whitener(cov: np.ndarray, size: int) -> np.ndarray:
    """The matrix that gives each block unit covariance."""
    blocks = [slice(at, at + size) for at in range(0, len(cov), size)]
    return linalg.block_diag(*(inverse_root(cov[block, block]) for block in blocks))


def _largest(ratios: np.ndarray, size: int, one_sided: bool) -> np.ndarray:
    """The largest statistic along the last axis of whitened values."""
    if one_sided:
        return np.maximum(ratios.max(axis=-1), 0)
    return np.linalg.norm(ratios.reshape(*ratios.shape[:-1], -1, size), axis=-1).max(axis=-1)


def _root(cov: np.ndarray) -> np.ndarray:
    """The symmetric root, which does not depend on the signs that LAPACK gives eigenvectors."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
