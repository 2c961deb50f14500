"""The exponentially weighted (Bayesian) bootstrap.

Reweighting keeps every row in every draw, so no draw can lose a rare category and its rank.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from ..errors import EstimationError
from ..estimation.clusters import ways
from ..estimation.estimate import Estimate, estimate
from ..estimation.problem import Problem
from ..parallel import in_jobs

_DRAWS_PER_TASK = 5
_NORMAL_IQR = 2 * ndtri(0.75)


def bootstrap_draws(
    problem: Problem,
    fits: list[Estimate],
    clusters: np.ndarray | None,
    seeds: list[np.random.SeedSequence],
    n_jobs: int | None,
    progress: bool,
) -> np.ndarray:
    """Estimates by draw, quantile and parameter; NaN where a draw failed. Each has its own seed."""
    batches = [seeds[at : at + _DRAWS_PER_TASK] for at in range(0, len(seeds), _DRAWS_PER_TASK)]
    tasks = [(problem, fits, clusters, batch) for batch in batches]
    draws = np.concatenate(in_jobs(_draws, tasks, n_jobs, "Bootstrap" if progress else None))
    solved = np.isfinite(draws).all(axis=(1, 2))
    if solved.sum() < max(2, len(draws) / 2):
        raise EstimationError(
            f"Only {solved.sum()} of {len(draws)} bootstrap draws could be estimated. With "
            "method='smoothed' use a larger bandwidth; otherwise use cov_type='robust'."
        )
    return draws


def bootstrap_scale(
    sandwich: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """What the draws of each combination in `rows` must be multiplied by.

    No weights have the variance V1 + V2 - V12 of two ways. Ours have (V1 + V2) / 2, and the
    sandwich supplies the ratio of the two, in which the density cancels.
    """
    if clusters is None or clusters.ndim == 1:
        return np.ones(rows.shape[0])
    wanted, first, second = (
        (rows * (rows @ sandwich(each))).sum(axis=1) for each in (clusters, *clusters.T)
    )
    return np.sqrt(np.maximum(wanted, 0) / np.maximum((first + second) / 2, 1e-300))


def drawn_errors(draws: np.ndarray, errors: str) -> np.ndarray:
    """The standard error of each column of `draws`."""
    sd = draws.std(axis=0, ddof=1)
    spread = np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0) / _NORMAL_IQR
    return np.where((spread > 1e-9 * sd) & (errors == "iqr"), spread, sd)  # Half the draws can tie.


def drawn_cov(draws: np.ndarray, errors: str) -> np.ndarray:
    """The covariance of the columns of `draws`.

    With "iqr" it is built from interquartile ranges and the correlation of normal scores. An IV
    estimate has no finite variance, and one wild draw would decide the ordinary one.
    """
    draws = draws[np.isfinite(draws).all(axis=1)]
    if errors == "sd":
        return np.atleast_2d(np.cov(draws.T))
    scores = ndtri(rankdata(draws, axis=0) / (len(draws) + 1))
    scores *= drawn_errors(draws, errors) / (np.linalg.norm(scores, axis=0) + 1e-300)
    return scores.T @ scores


def _draws(
    problem: Problem,
    fits: list[Estimate],
    clusters: np.ndarray | None,
    seeds: list[np.random.SeedSequence],
) -> np.ndarray:
    units = ways(np.arange(problem.nobs) if clusters is None else clusters)
    out = np.full((len(seeds), len(fits), problem.nexog + problem.nendog), np.nan)
    for at, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        # With two ways each gives half, so a row's weight is still exponential.
        factors = [rng.gamma(1 / len(units), size=way.max() + 1)[way] for way in units]
        drawn = problem.reweighted(np.sum(factors, axis=0))
        try:
            out[at] = [
                estimate(
                    drawn, fit.tau, fit.settings._replace(bandwidth=fit.bandwidth), fit.trace
                ).params
                for fit in fits
            ]
        except EstimationError:
            continue  # Left as NaN, and counted by the caller.
    return out
