"""The exponentially weighted bootstrap (Rubin 1981; Chamberlain and Imbens 2003).

Each draw gives every observation, or every cluster, an independent exponential weight, and runs the
same estimator again. Unlike resampling, reweighting cannot lose a rare category. `Drawn` in
`distribution.py` turns the draws into standard errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import EstimationError
from ..estimation.censoring import Selection
from ..estimation.estimator import Estimate
from ..estimation.problem import Problem
from ..parallel import in_jobs
from ..sampling.schemes import Sampling
from .distribution import Draws, Resampling
from .fit import Fit

_DRAWS_PER_TASK = 5  # Enough to repay sending the data to a worker, yet the progress bar moves.


def bootstrapped(fits: Sequence[Fit], resampling: Resampling) -> list[Fit]:
    """The fits with their draws. A draw that fails at one quantile is left out at all of them."""
    identified = [fit for fit in fits if fit.has_std_errors]
    if not identified:
        return list(fits)
    values = draw(identified, resampling)
    solved = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)))
    kept = replace(resampling, seeds=[resampling.seeds[at] for at in solved.tolist()])
    failed = len(values) - len(solved)
    draws = {fit: Draws(values[solved, at], kept, failed) for at, fit in enumerate(identified)}
    return [replace(fit, draws=draws.get(fit)) for fit in fits]


def draw(fits: Sequence[Fit], resampling: Resampling) -> np.ndarray:
    """Estimates by draw, quantile and parameter. They are NaN where a draw failed."""
    refits = [_Refit(fit.problem, fit.estimate, fit.selection) for fit in fits]
    nobs, seeds = len(fits[0].selection.padded(fits[0].problem.weights)), resampling.seeds
    tasks = [
        (refits, fits[0].whole_sampling, nobs, seeds[at : at + _DRAWS_PER_TASK])
        for at in range(0, len(seeds), _DRAWS_PER_TASK)
    ]
    label = f"Bootstrap, in sets of {_DRAWS_PER_TASK} draws" if resampling.progress else None
    values = np.concatenate(in_jobs(_refits, tasks, resampling.n_jobs, label))
    solved = np.isfinite(values).all(axis=(1, 2)).sum()
    if solved < max(2, len(values) / 2):
        raise EstimationError(
            f"Only {solved} of {len(values)} bootstrap draws could be estimated. With "
            "method='smoothed' use a larger bandwidth; otherwise use cov_type='robust'."
        )
    return values


class _Refit(NamedTuple):
    """What a worker needs of a fit. A draw keeps the fit's selection of observations."""

    problem: Problem
    estimate: Estimate
    selection: Selection


def _refits(
    fits: list[_Refit],
    sampling: Sampling,
    nobs: int,
    seeds: Sequence[np.random.SeedSequence],
) -> np.ndarray:
    draws = np.full((len(seeds), len(fits), len(fits[0].estimate.params)), np.nan)
    selections = {fit.problem: fit.selection for fit in fits}
    for at, seed in enumerate(seeds):
        weights = sampling.bootstrap_weights(nobs, np.random.default_rng(seed))
        drawn = {each: each.reweighted(own.taken(weights)) for each, own in selections.items()}
        try:
            draws[at] = [fit.estimate.refit(drawn[fit.problem]) for fit in fits]
        except EstimationError:
            continue  # Left as NaN, and counted by the caller.
    return draws
