"""Inference on a fit that holds however weak its instruments are.

The `statistic` is "score", or "wald" for Chernozhukov and Hansen's (2008).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimation.problem import Problem
from ..estimation.search import minimise, search
from ..estimation.search_range import search_range_for
from ..estimation.wald_profile import WaldProfile
from ..sampling.laws import TestStatistic
from .fit import Fit
from .robust_set import RobustCurve
from .score import ScoreProfile


class RobustSet(NamedTuple):
    """A robust confidence set, and the curve that it was cut from."""

    intervals: list[tuple[float, float]]
    alphas: np.ndarray
    values: np.ndarray
    critical: float


def robust_test(fit: Fit, alpha: np.ndarray, statistic: str = "score") -> TestStatistic:
    problem = _tested(fit, statistic)
    tau = fit.tau
    sampling = fit.sampling
    if statistic == "wald":
        points = WaldProfile(problem, tau, "robust", sampling).evaluate(alpha[None])
    else:
        points = ScoreProfile(problem, tau, sampling).evaluate(alpha[None])
    return TestStatistic(points.values.item(), problem.ninstr, sampling.law)


def robust_set(fit: Fit, level: float, statistic: str = "score") -> RobustSet:
    """The Wald statistic needs its search, which keeps clear of mirages. The score needs none."""
    problem = _tested(fit, statistic)
    tau = fit.tau
    sampling = fit.sampling
    if statistic == "wald":
        curve = RobustCurve(*search(problem, tau, "robust", sampling), fit.alpha)
    else:
        profile = ScoreProfile(problem, tau, sampling)
        curve = RobustCurve(profile, search_range_for(problem, tau), fit.alpha)
    critical = sampling.law.critical_value(level, problem.ninstr)
    intervals, points = curve.accepted(critical), curve.profile.points
    return RobustSet(intervals, points.alphas[:, 0], points.values, critical)


def overidentification_test(fit: Fit, statistic: str = "score") -> TestStatistic:
    """The smallest value of the statistic."""
    problem, tau, sampling = fit.problem, fit.tau, fit.sampling
    sampling.law.require(problem.ninstr)
    if statistic == "wald":
        lowest = float(search(problem, tau, "robust", sampling)[0].points.values.min())
    else:
        lowest = minimise(ScoreProfile(problem, tau, sampling), search_range_for(problem, tau))
    return TestStatistic(lowest, problem.ninstr - problem.nendog, sampling.law)


def _tested(fit: Fit, statistic: str) -> Problem:
    """A projection is fitted to the sample, so the score statistic keeps the user's instruments."""
    problem = fit.problem
    if statistic == "wald":
        problem = fit.estimate.estimator.projection.as_asked().applied(problem)
    fit.sampling.law.require(problem.ninstr)
    return problem
