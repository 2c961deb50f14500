"""Inference on a fit that holds however weak its instruments are.

The `statistic` is "score", "conditional", or "wald" for Chernozhukov and Hansen's (2008).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimation.problem import Problem
from ..estimation.search import minimise, search
from ..estimation.wald_profile import WaldProfile
from ..sampling.laws import TestStatistic
from .conditional import ConditionalTest
from .fit import Fit
from .robust_set import INFINITY, RobustCurve, RobustSet
from .score import ScoreProfile
from .subvector import far_ends, least_score, subvector_set


class SetChoice(NamedTuple):
    """Which robust set."""

    level: float = 0.95
    statistic: str = "score"
    column: int = 0
    projected: bool = False  # Whether to allow for other effects that are weakly identified too.
    seed: int = 0


def shown_choice(ninstr: int, nendog: int, level: float = 0.95, column: int = 0) -> SetChoice:
    """The set that summaries and figures show: the conditional one, if instruments are spare."""
    return SetChoice(level, "conditional" if ninstr > nendog == 1 else "score", column)


def has_robust_set(fit: Fit) -> bool:
    problem = fit.problem
    return problem.nendog > 0 and fit.is_resolved and fit.sampling.law.can_test(problem.ninstr)


def robust_test(fit: Fit, alpha: np.ndarray, statistic: str = "score") -> TestStatistic:
    problem = _tested(fit, statistic)
    tau = fit.tau
    sampling = fit.sampling
    if statistic == "wald":
        points = WaldProfile(problem, tau, "robust", sampling).evaluate(alpha[None])
    else:
        points = ScoreProfile(problem, tau, sampling).evaluate(alpha[None])
    return TestStatistic(points.values.item(), problem.ninstr, sampling.law)


def conditional_test(fit: Fit, alpha: np.ndarray, seed: int) -> tuple[float, np.ndarray]:
    """The statistic, and draws of it under the null."""
    return _conditional(fit, np.array([fit.alpha, alpha])).test(alpha, seed)


def robust_set(fit: Fit, choice: SetChoice) -> RobustSet:
    if choice not in fit.memo:
        fit.memo[choice] = _robust_set(fit, choice)
    return fit.memo[choice]


def _robust_set(fit: Fit, choice: SetChoice) -> RobustSet:
    problem, sampling = _tested(fit, choice.statistic), fit.sampling
    if choice.statistic == "conditional":
        return _conditional(fit, fit.alpha[None]).accepted(choice.level, choice.seed)
    others = 0 if choice.projected else problem.nendog - 1
    critical = sampling.law.critical_value(choice.level, problem.ninstr - others)
    if problem.nendog > 1:
        return subvector_set(fit, choice.column, critical)
    if choice.statistic == "wald":  # It needs its search, which keeps clear of mirages.
        curve = RobustCurve(*search(problem, fit.tau, "robust", sampling), fit.alpha)
    else:
        curve = RobustCurve(ScoreProfile(problem, fit.tau, sampling), fit.search_range, fit.alpha)
    intervals, points = curve.accepted(critical), curve.profile.points
    alphas = points.alphas[:, 0]
    return RobustSet(intervals, alphas, points.values, np.full(len(alphas), critical))


def is_unbounded(fit: Fit) -> bool:
    """Whether a 95% robust set is, judged by its far ends alone wherever they settle it."""
    problem, law = fit.problem, fit.sampling.law
    critical = law.critical_value(0.95, problem.ninstr - problem.nendog + 1)
    if problem.nendog > 1:  # A direction that is not rejected moves every effect.
        return any(least_score(fit, 0, end) <= critical for end in far_ends(fit, 0))
    low, high = fit.search_range.alphas(np.arctan([-INFINITY, INFINITY]))
    far = min(robust_test(fit, end).value for end in (low, high))
    choice = shown_choice(problem.ninstr, problem.nendog)
    if far <= critical or choice.statistic == "score":
        return far <= critical
    if law.excess(np.array(far), score_at_estimate(fit).value) > critical:
        return False
    return bool(np.isinf(robust_set(fit, choice).intervals).any())


def score_at_estimate(fit: Fit) -> TestStatistic:
    """It bounds the statistic's minimum, which often spares a search."""
    if ("at estimate",) not in fit.memo:
        fit.memo["at estimate",] = robust_test(fit, fit.alpha)
    return fit.memo["at estimate",]


def _conditional(fit: Fit, seen: np.ndarray) -> ConditionalTest:
    problem = _tested(fit, "conditional")
    return ConditionalTest(problem, fit.tau, fit.sampling, fit.search_range, seen)


def overidentification_test(fit: Fit, statistic: str = "score") -> TestStatistic:
    """The smallest value of the statistic."""
    problem, tau, sampling = fit.problem, fit.tau, fit.sampling
    sampling.law.require(problem.ninstr)
    if statistic == "wald":
        lowest = float(search(problem, tau, "robust", sampling)[0].points.values.min())
    else:
        lowest = minimise(ScoreProfile(problem, tau, sampling), fit.search_range)
    return TestStatistic(lowest, problem.ninstr - problem.nendog, sampling.law)


def _tested(fit: Fit, statistic: str) -> Problem:
    """A projection is fitted to the sample, so the score statistic keeps the user's instruments."""
    problem = fit.problem
    if statistic == "wald":
        problem = fit.estimate.estimator.projection.as_asked().applied(problem)
    fit.sampling.law.require(problem.ninstr)
    return problem
