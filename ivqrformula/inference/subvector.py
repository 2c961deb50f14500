"""A robust set for one of several effects: the score statistic, minimised over the others."""

from __future__ import annotations

import numpy as np

from ..estimation.search import minimise
from ..estimation.search_range import search_range_for
from .fit import Fit
from .robust_set import RobustSet, cut
from .score import INFINITY, ScoreProfile

_IN_UNITS = np.array([0.6, 1.5, 5, INFINITY])  # First trial values, either side of the estimate.
_IN_ERRORS = np.array([1.5, 3])
_ROUNDS = 3  # Of closing in on the outer ends.


def least_score(fit: Fit, column: int, value: float) -> float:
    """The smallest S with the effect of that column held at `value`."""
    problem = fit.problem.holding(column, value)
    profile = ScoreProfile(problem, fit.tau, fit.sampling)
    return minimise(profile, search_range_for(problem, fit.tau))


def far_ends(fit: Fit, column: int) -> np.ndarray:
    """The two trial values that stand for infinity."""
    return fit.alpha[column] + _unit(fit, column) * np.array([-INFINITY, INFINITY])


def subvector_set(fit: Fit, column: int, critical: float) -> RobustSet:
    unit, at = _unit(fit, column), fit.problem.nexog + column
    error = np.sqrt(fit.influence.cov(fit.sampling)[at, at])
    steps = np.r_[unit * _IN_UNITS, min(error, unit) * _IN_ERRORS]
    trials = fit.alpha[column] + np.r_[-steps, 0, steps]
    found: dict[float, float] = {}
    for _ in range(_ROUNDS + 1):
        found |= {each: least_score(fit, column, each) for each in trials if each not in found}
        alphas, values = np.array(sorted(found.items())).T
        result = cut(alphas, values, np.full(len(alphas), critical))
        ends = np.ravel(result.intervals)[[0, -1]] if result.intervals else np.empty(0)
        trials = np.array(
            [_between(alphas, end, fit.alpha[column]) for end in ends[np.isfinite(ends)]]
        )
    return result


def _between(alphas: np.ndarray, end: float, centre: float) -> float:
    """The next trial value: the end itself, unless its bracket reaches far beyond its neighbour."""
    above = int(np.searchsorted(alphas, end))
    inner = np.abs(alphas[above - 1 : above + 1] - centre).min()
    return float(centre + np.clip(end - centre, -4 * inner, 4 * inner)) if inner else end


def _unit(fit: Fit, column: int) -> float:
    return float(np.linalg.norm(fit.search_range.axes[column]))
