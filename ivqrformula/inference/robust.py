"""Inference on a fit that holds however weak its instruments are.

The `statistic` is "score", "conditional", or "wald" for Chernozhukov and Hansen's (2008).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimation.problem import Problem
from ..estimation.profile import Profile
from ..estimation.search import minimise, search
from ..estimation.search_line import refine_minimum
from ..estimation.wald_profile import WaldProfile
from ..sampling.laws import TestStatistic
from .conditional import ConditionalTest, finer
from .fit import Fit
from .robust_set import RobustCurve, RobustSet, span_line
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
    problem = _tested(fit, "conditional")
    if problem.nendog == 1:
        profile = finer(fit.score_profile, fit.search_range)
        profile.add(alpha)
    else:
        profile = ScoreProfile(problem, fit.tau, fit.sampling)
        minimise(profile, fit.search_range)
        profile.evaluate(np.array([fit.alpha, alpha]))
    return ConditionalTest(profile, seed).test(alpha)


def robust_set(fit: Fit, choice: SetChoice) -> RobustSet:
    if choice not in fit.memo:
        fit.memo[choice] = _robust_set(fit, choice)
    return fit.memo[choice]


def _robust_set(fit: Fit, choice: SetChoice) -> RobustSet:
    problem, sampling = _tested(fit, choice.statistic), fit.sampling
    others = 0 if choice.projected else problem.nendog - 1
    critical = sampling.law.critical_value(choice.level, problem.ninstr - others)
    if problem.nendog > 1:
        return subvector_set(fit, choice.column, critical)
    if choice.statistic == "conditional":
        test = ConditionalTest(finer(fit.score_profile, fit.search_range), choice.seed)
        return test.accepted(choice.level, fit.search_range)
    profile: Profile
    if choice.statistic == "wald":  # It needs its search, which keeps clear of mirages.
        profile, search_range = search(problem, fit.tau, "robust", sampling)
        span_line(profile, search_range, fit.alpha)
    else:
        profile, search_range = fit.score_profile.fork(), fit.search_range
    intervals = RobustCurve(profile, search_range).accepted(critical)
    alphas = profile.points.alphas[:, 0]
    return RobustSet(intervals, alphas, profile.points.values, np.full(len(alphas), critical))


def is_unbounded(fit: Fit) -> bool:
    """Whether the 95% set that outputs show is, judged by its far ends wherever they settle it."""
    problem, law = fit.problem, fit.sampling.law
    critical = law.critical_value(0.95, problem.ninstr - problem.nendog + 1)
    if problem.nendog > 1:  # A direction that is not rejected moves every effect.
        return any(least_score(fit, 0, end) <= critical for end in far_ends(fit, 0))
    values = fit.score_profile.points.values
    far, choice = values[[0, -1]].min(), shown_choice(problem.ninstr, problem.nendog)
    if choice.statistic == "score":
        return bool(far <= critical)
    if law.excess(far, values.min()) > critical:
        return False
    return bool(np.isinf(robust_set(fit, choice).intervals).any())


def overidentification_bound(fit: Fit) -> TestStatistic:
    """A value that the J statistic cannot exceed, which often spares its search."""
    problem = fit.problem
    if problem.nendog == 1:
        value = float(fit.score_profile.points.values.min())
    else:
        value = robust_test(fit, fit.alpha).value
    return TestStatistic(value, problem.ninstr - problem.nendog, fit.sampling.law)


def overidentification_test(fit: Fit, statistic: str = "score") -> TestStatistic:
    """The smallest value of the statistic."""
    problem, tau, sampling = fit.problem, fit.tau, fit.sampling
    sampling.law.require(problem.ninstr)
    profile: Profile
    if statistic == "wald":
        profile = search(problem, tau, "robust", sampling)[0]
    elif problem.nendog == 1:
        refine_minimum(profile := fit.score_profile.fork(), fit.search_range)
    else:
        minimise(profile := ScoreProfile(problem, tau, sampling), fit.search_range)
    lowest = float(profile.points.values.min())
    return TestStatistic(lowest, problem.ninstr - problem.nendog, sampling.law)


def _tested(fit: Fit, statistic: str) -> Problem:
    """A projection is fitted to the sample, so the score statistic keeps the user's instruments."""
    problem = fit.problem
    if statistic == "wald":
        problem = fit.estimate.estimator.projection.as_asked().applied(problem)
    fit.sampling.law.require(problem.ninstr)
    return problem
