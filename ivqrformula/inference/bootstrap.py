"""The exponentially weighted (Bayesian) bootstrap.

Reweighting keeps every row in every draw, so no draw can lose a rare category and its rank.
"""

from __future__ import annotations

import numpy as np

from ..errors import EstimationError
from ..estimation.estimate import Settings, estimate
from ..estimation.problem import Problem
from ..parallel import in_jobs

_DRAWS_PER_TASK = 5


def bootstrap_draws(
    problem: Problem,
    taus: list[float],
    settings: list[Settings],
    clusters: np.ndarray | None,
    seeds: list[np.random.SeedSequence],
    n_jobs: int | None,
    progress: bool,
) -> np.ndarray:
    """Estimates by draw, quantile and parameter. Each draw has a seed of its own."""
    batches = [seeds[at : at + _DRAWS_PER_TASK] for at in range(0, len(seeds), _DRAWS_PER_TASK)]
    tasks = [(problem, taus, settings, clusters, batch) for batch in batches]
    draws = np.concatenate(in_jobs(_draws, tasks, n_jobs, "Bootstrap" if progress else None))
    solved = np.isfinite(draws).all(axis=(1, 2))
    if solved.sum() < max(2, len(draws) / 2):
        raise EstimationError(
            f"Only {solved.sum()} of {len(draws)} bootstrap draws could be estimated. With "
            "method='smoothed' use a larger bandwidth; otherwise use cov_type='robust'."
        )
    return draws[solved]


def _draws(
    problem: Problem,
    taus: list[float],
    settings: list[Settings],
    clusters: np.ndarray | None,
    seeds: list[np.random.SeedSequence],
) -> np.ndarray:
    units = np.arange(problem.nobs) if clusters is None else clusters
    out = np.full((len(seeds), len(taus), problem.nexog + problem.nendog), np.nan)
    for at, seed in enumerate(seeds):
        drawn = problem.reweighted(
            np.random.default_rng(seed).exponential(size=units.max() + 1)[units]
        )
        try:
            out[at] = [estimate(drawn, *pair).params for pair in zip(taus, settings, strict=True)]
        except EstimationError:
            continue  # Left as NaN, and counted by the caller.
    return out
