"""The exponentially weighted (Bayesian) bootstrap.

Reweighting keeps every row in every draw, so no draw can lose a rare category and its rank.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import EstimationError
from ..estimation.censoring import Selection
from ..estimation.estimator import Estimate
from ..estimation.problem import Problem
from ..parallel import in_jobs
from ..sampling.schemes import Sampling
from .distribution import Drawn
from .fit import Fit, Measured, joint_sandwich, one_way_covs

_DRAWS_PER_TASK = 5


@dataclass(frozen=True)
class Resampling:
    """How to draw. Each draw has a seed of its own, and serves all the quantiles."""

    seeds: Sequence[np.random.SeedSequence]
    errors: str  # "iqr" or "sd".
    n_jobs: int | None
    progress: bool

    def __call__(self, fits: Sequence[Fit]) -> list[Bootstrap]:
        draws = self.draws(fits)
        solved = np.flatnonzero(np.isfinite(draws).all(axis=(1, 2)))
        kept = replace(self, seeds=[self.seeds[at] for at in solved.tolist()])
        failed = len(draws) - len(solved)
        return [Bootstrap(fit, kept, draws[solved, at], failed) for at, fit in enumerate(fits)]

    def draws(self, fits: Sequence[Fit]) -> np.ndarray:
        """Estimates by draw, quantile and parameter; NaN where a draw failed."""
        refits = [_Refit(fit.problem, fit.estimate, fit.selection) for fit in fits]
        nobs = len(fits[0].selection.padded(fits[0].problem.weights))
        shared = refits, fits[0].whole_sampling, nobs
        firsts = range(0, len(self.seeds), _DRAWS_PER_TASK)
        tasks = [(*shared, self.seeds[at : at + _DRAWS_PER_TASK]) for at in firsts]
        label = "Bootstrap" if self.progress else None
        draws = np.concatenate(in_jobs(_refits, tasks, self.n_jobs, label))
        solved = np.isfinite(draws).all(axis=(1, 2)).sum()
        if solved < max(2, len(draws) / 2):
            raise EstimationError(
                f"Only {solved} of {len(draws)} bootstrap draws could be estimated. With "
                "method='smoothed' use a larger bandwidth; otherwise use cov_type='robust'."
            )
        return draws


class Bootstrap(Measured):
    """`draws` has a row of (beta, alpha) for each seed of the `resampling`."""

    def __init__(self, fit: Fit, resampling: Resampling, draws: np.ndarray, failed: int) -> None:
        super().__init__(fit)
        self.resampling, self.draws, self.failed = resampling, draws, failed

    @property
    def cov_config(self) -> dict[str, Any]:
        return {"reps": len(self.draws)}

    @property
    def tuning(self) -> dict[str, float]:
        return {"Bootstrap Draws": len(self.draws)}

    @cached_property
    def spread(self) -> Drawn:
        rescale = _two_way_rescaling(self.fit.sampling, self.fit.influence.cov)
        floors = one_way_covs([self.fit], np.eye(self.draws.shape[1]))
        return Drawn(self.draws, self.resampling.errors, rescale, floors)

    def joint_spread(self, process: Sequence[Bootstrap], rows: np.ndarray) -> Drawn:
        fits = [each.fit for each in process]
        rescale = _two_way_rescaling(self.fit.whole_sampling, partial(joint_sandwich, fits, rows))
        draws = np.hstack([each.draws @ rows.T for each in process])
        return Drawn(draws, self.resampling.errors, rescale, one_way_covs(fits, rows))

    def repeated(self, fits: Sequence[Fit]) -> list[Bootstrap]:
        draws = self.resampling.draws(fits)
        return [Bootstrap(fit, self.resampling, draws[:, at], 0) for at, fit in enumerate(fits)]


def _two_way_rescaling(
    sampling: Sampling, sandwich: Callable[[Sampling], np.ndarray]
) -> tuple[np.ndarray, ...]:
    """No weights have the variance V1 + V2 - V12. Ours have (V1 + V2) / 2.

    The sandwich supplies the ratio of the two, in which the density cancels.
    """
    if len(sampling.ways) < 2:
        return ()
    first, second = map(sandwich, sampling.ways)
    return sandwich(sampling), (first + second) / 2


class _Refit(NamedTuple):
    """What a worker needs of a fit. A draw keeps the fit's selection of rows."""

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
