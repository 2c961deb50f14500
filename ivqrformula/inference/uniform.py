"""Inference that holds at every quantile at once: the largest t statistic and its distribution."""

from __future__ import annotations

import numpy as np

_FEW_UNITS = 200


def largest_t_draws(
    contributions: np.ndarray, reps: int, seed: np.random.SeedSequence, one_sided: bool = False
) -> np.ndarray:
    """Draws of the largest t statistic, from Gaussian multipliers on each row's contributions.

    Given the data, the multiplied sums are exactly normal with the contributions' cross product
    as covariance. Drawing from that law costs nothing per row. Each draw is then divided by a
    draw of its own standard errors, whose noise matters when the rows are a few clusters.
    """
    cov = contributions.T @ contributions
    scale = np.sqrt(np.diag(cov)) + 1e-300
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    rng, units = np.random.default_rng(seed), len(contributions)
    draws = rng.standard_normal((reps, len(cov))) @ root
    if units <= _FEW_UNITS:
        squares = sum((rng.standard_normal(draws.shape) @ root) ** 2 for _ in range(units - 1))
        draws /= np.sqrt(squares / units) + 1e-300
    return (draws if one_sided else np.abs(draws)).max(axis=1)
