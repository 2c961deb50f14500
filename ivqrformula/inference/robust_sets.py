"""Weak-IV-robust tests and confidence sets, and the overidentification test.

A confidence set holds every value of the effect alpha that a test does not reject. There are three
test statistics, and none needs strong instruments:

- "score" is S(alpha) of `score.py`, which is chi-square with a degree of freedom per instrument.
- "conditional" is S(alpha) - min S (Andrews and Mikusheva 2016), with a simulated critical value.
- "wald" tests that the instruments' coefficients are zero in the quantile regression of
  y - D alpha on [X Z] (Chernozhukov and Hansen 2008).

The entry points come first. The sections below them find the ends of each kind of set.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..errors import OptionError
from ..estimation.density import quantile_score
from ..estimation.inverse import Trace
from ..estimation.problem import Problem
from ..estimation.profile import Profile, WaldProfile
from ..estimation.search import (
    NEAR_CENTRE,
    SECOND_MINIMUM_GAP,
    SearchRange,
    is_spurious_minimum,
    minimise,
    predicted_minima,
    refine_minimum,
    search,
    search_range_for,
)
from ..sampling.reference import TestStatistic
from ..solver.matrices import inverse_root
from .fit import Fit
from .score import INFINITY, ScoreProfile


class RobustSet(NamedTuple):
    """A weak-IV-robust confidence set, and the values of the statistic that it comes from."""

    intervals: list[tuple[float, float]]
    alphas: np.ndarray
    values: np.ndarray
    critical: np.ndarray  # At each alpha.


class SetChoice(NamedTuple):
    """Which weak-IV-robust confidence set: its level, its test, and whose effect it is for."""

    level: float = 0.95
    statistic: str = "score"
    column: int = 0
    projected: bool = False  # Whether to allow for other effects that are weakly identified too.
    seed: int = 0


def shown_choice(ninstr: int, nendog: int, level: float = 0.95, column: int = 0) -> SetChoice:
    """The set behind `weak_iv_conf_int` and every output.

    With one regressor and several instruments the conditional test is the more powerful, because
    the score test spends degrees of freedom on the overidentifying restrictions.
    """
    return SetChoice(level, "conditional" if ninstr > nendog == 1 else "score", column)


def has_robust_set(fit: Fit) -> bool:
    problem = fit.problem
    return (
        problem.nendog > 0
        and fit.has_std_errors
        and fit.sampling.reference.can_test(problem.ninstr)
    )


def robust_test(fit: Fit, alpha: np.ndarray, statistic: str = "score") -> TestStatistic:
    """The score or Wald test that the effects equal `alpha`, with p degrees of freedom."""
    problem = _tested(fit, statistic)
    tau = fit.tau
    sampling = fit.sampling
    if statistic == "wald":
        points = WaldProfile(problem, tau, "robust", sampling).evaluate(alpha[None])
    else:
        points = ScoreProfile(problem, tau, sampling).evaluate(alpha[None])
    return TestStatistic(points.values.item(), problem.ninstr, sampling.reference)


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
    """The set {alpha: statistic(alpha) <= critical value}, computed once for each choice."""
    if choice not in fit.memo:
        fit.memo[choice] = _robust_set(fit, choice)
    return fit.memo[choice]


def _robust_set(fit: Fit, choice: SetChoice) -> RobustSet:
    problem, sampling = _tested(fit, choice.statistic), fit.sampling
    others = 0 if choice.projected else problem.nendog - 1
    critical = sampling.reference.critical_value(choice.level, problem.ninstr - others)
    if problem.nendog > 1:
        return subvector_set(fit, choice.column, critical)
    if choice.statistic == "conditional":
        test = ConditionalTest(finer(fit.score_profile, fit.search_range), choice.seed)
        return test.accepted(choice.level, fit.search_range)
    profile: Profile
    if choice.statistic == "wald":  # It needs its search, which avoids spurious minima.
        profile, search_range = search(problem, fit.tau, "robust", sampling)
        span_line(profile, search_range, fit.alpha)
    else:
        profile, search_range = fit.score_profile.fork(), fit.search_range
    intervals = RobustCurve(profile, search_range).accepted(critical)
    alphas = profile.points.alphas[:, 0]
    return RobustSet(intervals, alphas, profile.points.values, np.full(len(alphas), critical))


def is_unbounded(fit: Fit) -> bool:
    """Whether the 95% set that outputs show is unbounded. Its far ends usually settle that."""
    problem, reference = fit.problem, fit.sampling.reference
    critical = reference.critical_value(0.95, problem.ninstr - problem.nendog + 1)
    if problem.nendog > 1:
        ends = [(column, end) for column in range(problem.nendog) for end in far_ends(fit, column)]
        return any(least_score(fit, column, end) <= critical for column, end in ends)
    values = fit.score_profile.points.values
    far, choice = values[[0, -1]].min(), shown_choice(problem.ninstr, problem.nendog)
    if choice.statistic == "score":
        return bool(far <= critical)
    if reference.excess(far, values.min()) > critical:
        return False
    return bool(np.isinf(robust_set(fit, choice).intervals).any())


def overidentification_test(fit: Fit, statistic: str = "score") -> TestStatistic:
    """J = min over alpha of the statistic, with p - r degrees of freedom.

    It is the continuously updated form (Hansen, Heaton and Yaron 1996) of Hansen's J test.
    """
    problem, tau, sampling = fit.problem, fit.tau, fit.sampling
    sampling.reference.require(problem.ninstr)
    profile: Profile
    if statistic == "wald":
        _require_conditional(problem)
        profile = search(problem, tau, "robust", sampling)[0]
    elif problem.nendog == 1:
        refine_minimum(profile := fit.score_profile.fork(), fit.search_range)
    else:
        minimise(profile := ScoreProfile(problem, tau, sampling), fit.search_range)
    lowest = float(profile.points.values.min())
    return TestStatistic(lowest, problem.ninstr - problem.nendog, sampling.reference)


def overidentification_bound(fit: Fit) -> TestStatistic:
    """A value that the J statistic cannot exceed, which often spares its search."""
    problem = fit.problem
    if problem.nendog == 1:
        value = float(fit.score_profile.points.values.min())
    else:
        value = robust_test(fit, fit.alpha).value
    return TestStatistic(value, problem.ninstr - problem.nendog, fit.sampling.reference)


def _tested(fit: Fit, statistic: str) -> Problem:
    """The problem whose instruments the test uses.

    A projection of the instruments is fitted to the sample, so the score test keeps the user's own.
    """
    problem = fit.problem
    if statistic == "wald":
        _require_conditional(problem)
        problem = fit.estimate.estimator.projection.as_asked().applied(problem)
    fit.sampling.reference.require(problem.ninstr)
    return problem


def _require_conditional(problem: Problem) -> None:
    if problem.is_unconditional:
        raise OptionError(
            "With unconditional=True the Wald statistic is not offered, because it ignores that "
            "the controls were partialled out. Use statistic='score'."
        )


# --------------------------------------------------------------------------------------------------
# One effect: inverting the score test or the Wald test.

# Angles, as in the search. The Wald profile is extended to these, far out and across the middle.
_FAR = np.arctan([40, 100, 1e3, INFINITY])
_ACROSS = np.linspace(-1.52, 1.52, 14)
# Looking for short pieces and gaps. An interval between two trial values is halved if its chance
# of hiding one is above exp(-2 * _SAFE), or 5%. The other two constants bound the work.
_SAFE = 1.5
_MOST_SPLITS = 150  # Intervals in each round.
_FINEST_SPLIT = 1e-3  # An angle.
# Locating an end. It is found once the root of the statistic is this near the critical value's.
_END_TOLERANCE = 1e-4
_MOST_STEPS = 40


class Precision(NamedTuple):
    """How closely a confidence set is traced. The last three are shares of the set's width."""

    rounds: int  # Of looking for short pieces and gaps.
    seeks_dips: bool  # Whether to look for minima between two rejected values.
    shortest_piece: float
    inner_ends: float
    outer_ends: float


# The Wald statistic is continuous, so its ends are exact, and its search has found the minima.
_WALD = Precision(rounds=5, seeks_dips=False, shortest_piece=0, inner_ends=0, outer_ends=0)
# The score statistic jumps, so it has no exact root. Only the outer ends are usually reported.
_SCORE = Precision(rounds=8, seeks_dips=True, shortest_piece=0.03, inner_ends=5e-3, outer_ends=1e-4)


class RobustCurve:
    """Inverts a test of one effect, by adding trial values to its profile where they matter.

    It first looks for short pieces and gaps between the trial values, and then locates each end.
    """

    def __init__(self, profile: Profile, search_range: SearchRange) -> None:
        self.profile, self.search_range = profile, search_range
        self._precision = _SCORE if isinstance(profile, ScoreProfile) else _WALD

    def accepted(self, critical: float) -> list[tuple[float, float]]:
        """The intervals on which the statistic is at most `critical`."""
        self._find_short_pieces(critical)
        self._locate_ends(critical)
        alphas, inside = self.profile.points.alphas[:, 0], self.profile.points.values <= critical
        changes = np.flatnonzero(np.diff(np.r_[False, inside, False]))
        ends = np.r_[-np.inf, alphas[1:-1], np.inf]
        return [
            (float(ends[first]), float(ends[last]))
            for first, last in zip(changes[::2], changes[1::2] - 1, strict=True)
            if not self._is_spurious(first, last)
        ]

    def _is_spurious(self, first: int, last: int) -> bool:
        """Whether a far piece is there only because the Wald statistic sinks to zero."""
        profile = self.profile
        if not isinstance(profile, WaldProfile):
            return False
        is_far = (
            self.search_range.distances(profile.points.alphas[[first, last]]).max() > NEAR_CENTRE
        )
        probes = set(np.linspace(first, last, 6).astype(int))
        return bool(is_far) and all(is_spurious_minimum(profile, at) for at in probes)

    def _find_short_pieces(self, critical: float) -> None:
        """Halve the intervals in which noise could hide a crossing of the critical value."""
        roughness = 0.5 / np.sqrt(self.profile.tau * (1 - self.profile.tau))
        for _ in range(self._precision.rounds):
            points = self.profile.points
            angles = self.search_range.angles(points.alphas)[:, 0]
            height = np.sqrt(points.values) - np.sqrt(critical)
            widths = np.diff(angles)
            # Minus the log chance that a Brownian bridge between the two heights touches zero.
            safety = height[:-1] * height[1:] / (roughness**2 * widths + 1e-300)
            finest = max(_FINEST_SPLIT, self._precision.shortest_piece * self._width(height))
            risky = np.flatnonzero((safety < _SAFE) & (widths > finest))
            risky = risky[np.argsort(-widths[risky].round(9), kind="stable")[:_MOST_SPLITS]]
            halves = self.search_range.alphas(angles[risky] + widths[risky] / 2)[:, 0]
            if not self.profile.add(
                np.r_[halves, self._dips(critical)] if self._precision.seeks_dips else halves
            ):
                return

    def _width(self, height: np.ndarray) -> float:
        """The angle that the accepted values span so far, and at most one for an unbounded set."""
        angles = self.search_range.angles(self.profile.points.alphas[height <= 0])
        return min(float(np.ptp(angles)), 1) if len(angles) else 0.0

    def _dips(self, critical: float) -> np.ndarray:
        """Where the moments pass close to zero between two rejected points."""
        points = self.profile.points
        shares, lowest, _ = predicted_minima(points)
        is_rejected = points.values > critical
        angles = self.search_range.angles(points.alphas)[:, 0]
        at = np.flatnonzero(is_rejected[:-1] & is_rejected[1:] & (lowest**2 < critical))
        return self.search_range.alphas(
            angles[at] + shares[at].clip(0.1, 0.9) * np.diff(angles)[at]
        )[:, 0]

    def _locate_ends(self, critical: float) -> None:
        """Close in on each crossing by secant steps, with a halving whenever they stall."""
        for number in range(_MOST_STEPS):
            points = self.profile.points
            alphas, height = points.alphas[:, 0], np.sqrt(points.values) - np.sqrt(critical)
            angles = self.search_range.angles(points.alphas)[:, 0]
            at = np.flatnonzero((height[:-1] <= 0) != (height[1:] <= 0))
            inner = np.minimum(height[at], height[at + 1])
            is_outer = np.isin(at, [*at[:1], *at[-1:]])
            shares = np.where(is_outer, self._precision.outer_ends, self._precision.inner_ends)
            finest = 1e-9 + shares * self._width(height)
            at = at[(inner < -_END_TOLERANCE) & (np.diff(angles)[at] > finest)]
            # Aiming just inside makes the accepted end of the bracket the one that converges.
            share = (height[at] + _END_TOLERANCE / 2) / (height[at] - height[at + 1])
            secant = alphas[at] + np.clip(share, 1e-4, 1 - 1e-4) * np.diff(alphas)[at]
            halved = self.search_range.alphas((angles[at] + angles[at + 1]) / 2)[:, 0]
            if not self.profile.add(halved if number % 3 == 2 else secant):
                return


def span_line(profile: Profile, search_range: SearchRange, estimate: np.ndarray) -> None:
    """Extend a search's profile to the whole line."""
    profile.add(np.r_[search_range.alphas(np.r_[-_FAR, _ACROSS, _FAR])[:, 0], estimate])


def cut(alphas: np.ndarray, values: np.ndarray, critical: np.ndarray) -> RobustSet:
    """The set where `values` <= `critical`. The first and last points stand for infinity.

    Between two points, the root of the statistic is interpolated linearly.
    """
    heights = np.sqrt(values) - np.sqrt(critical)
    at = np.flatnonzero((heights[:-1] <= 0) != (heights[1:] <= 0))
    crossings = alphas[at] + heights[at] / (heights[at] - heights[at + 1]) * np.diff(alphas)[at]
    ends = [-np.inf] * int(heights[0] <= 0) + crossings.tolist() + [np.inf] * int(heights[-1] <= 0)
    return RobustSet(list(zip(ends[::2], ends[1::2], strict=True)), alphas, values, critical)


# --------------------------------------------------------------------------------------------------
# One effect with more instruments than it needs: the conditional test.

_DRAWS = 1024  # Quasi-random ones, which are worth several times as many random ones.
_FINER = 40  # Further trial values. S is jagged, so its minimum needs closer ones than its shape.


class ConditionalTest:
    """Andrews and Mikusheva's (2016) test, at each trial value a of a score profile.

        QLR(a) = S(a) - min over b of S(b)

    Let g(b) be the standardised moments at b, and rho their correlation with g(a). Under the null
    h(b) = g(b) - rho g(a) is independent of g(a), which is standard normal. So the null
    distribution of QLR is simulated by holding h fixed and drawing g(a).
    """

    def __init__(self, profile: ScoreProfile, seed: int) -> None:
        self.profile, self.points, self.reference = (
            profile,
            profile.points,
            profile.sampling.reference,
        )
        self._excess = self.reference.excess(self.points.values, self.points.values.min())
        self._whitened, self._correlations = self._standardised()
        levels = _even_draws(profile.problem.ninstr + 1, seed)
        # Draws of the standardised moments at the true value, and of their estimated variance.
        self._normals = ndtri(levels[1:]).astype(np.float32)
        self._variances = self.reference.variance_quantiles(levels[0], profile.problem.ninstr)

    def test(self, alpha: np.ndarray) -> tuple[float, np.ndarray]:
        """QLR at one of the profile's trial values, and draws of it under the null."""
        at = int(np.abs(self.points.alphas - alpha).sum(axis=1).argmin())
        return float(self._excess[at]), self._null_draws(at)

    def accepted(self, level: float, search_range: SearchRange) -> RobustSet:
        """The confidence set. Values that the score test's critical value rejects need no draws."""
        highest = self.reference.critical_value(level, self.profile.problem.ninstr)
        near = np.flatnonzero(self._excess <= highest)
        draws = np.array([self._null_draws(at) for at in near.tolist()])
        found = np.minimum(np.quantile(draws, level, axis=1), highest)
        critical = np.interp(np.arange(len(self._excess)), near, found)
        # Far out, the statistic is straight in the angle and not in alpha.
        in_angles = cut(search_range.angles(self.points.alphas)[:, 0], self._excess, critical)
        ends = np.ravel(in_angles.intervals)
        ends[np.isfinite(ends)] = search_range.alphas(ends[np.isfinite(ends)])[:, 0]
        intervals = list(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
        return RobustSet(intervals, self.points.alphas[:, 0], self._excess, critical)

    def _standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """The moments with unit variance, and their correlation between any two trial values.

        The p x p correlation of two trial values is taken as one number: its mean eigenvalue.
        """
        profile, points = self.profile, self.points
        design, k = profile.problem.design, profile.problem.nexog
        partial = np.linalg.inv(design.cross)[:, k:]
        root = np.linalg.cholesky(partial[k:])  # root' makes the instruments orthonormal.
        unroot = np.linalg.inv(root)
        sizes, vectors = np.linalg.eigh(unroot @ points.matrices @ unroot.T)
        turned = np.einsum("apq,ap->aq", vectors, points.moments @ root)
        whitened = np.einsum("apq,aq->ap", vectors, np.sqrt(np.maximum(sizes, 0)) * turned)

        scores = np.array([self._scores(at) for at in range(len(points.alphas))])
        onto = partial @ unroot.T
        traces = profile.sampling.over_ways(lambda way: way.score_traces(design, scores, onto))
        scale = np.sqrt(np.diag(traces)) + 1e-150
        return whitened, np.clip(traces / scale / scale[:, None], -1, 1)

    def _scores(self, at: int) -> np.ndarray:
        """tau - 1{u < 0} at a trial value, in a type that takes little memory."""
        design, tau = self.profile.design, self.profile.tau
        resids = self.profile.problem.shifted_outcomes(self.points.alphas[at])
        resids -= design.matrix @ self.points.coefs[at]
        resids -= design.effects.by_observation(
            design.effects.quantiles(resids, design.weights, tau)
        )
        return self.profile.problem.net_of_controls(quantile_score(resids, tau)).astype(np.float16)

    def _null_draws(self, at: int) -> np.ndarray:
        """QLR of h + rho xi, where h = g - rho g(a) is held fixed and xi is standard normal."""
        normals, variances = self._normals, self._variances
        rho = self._correlations[at][:, None]
        fixed = self._whitened - rho * self._whitened[at]
        # S*(a) - S*(other) = (1 - rho²) xi'xi - 2 rho h'xi - h'h, as one product of matrices.
        loadings = np.hstack([1 - rho**2, -2 * rho * fixed, -(fixed**2).sum(axis=1, keepdims=True)])
        powers = np.vstack([(normals**2).sum(axis=0), normals, np.ones_like(normals[0])])
        return np.maximum((loadings.astype(np.float32) @ powers).max(axis=0), 0) / variances


def finer(profile: ScoreProfile, search_range: SearchRange) -> ScoreProfile:
    """A copy of the profile with more trial values, wherever the test could accept one."""
    points, reference = profile.points, profile.sampling.reference
    angles = search_range.angles(points.alphas)[:, 0]
    lowest = predicted_minima(points)[1] ** 2
    excess = reference.excess(lowest, min(points.values.min(), lowest.min()))
    is_open = excess <= reference.critical_value(0.95, profile.problem.ninstr)
    covered = np.r_[0, np.cumsum(np.diff(angles) * is_open)]
    new = np.interp((np.arange(_FINER) + 0.5) / _FINER * covered[-1], covered, angles)
    profile = profile.fork()
    profile.add(search_range.alphas(new))
    return profile


@functools.lru_cache(maxsize=8)
def _even_draws(dimensions: int, seed: int) -> np.ndarray:
    """A scrambled Sobol sequence and its mirror image, with a row for each dimension.

    The first row, for the variance, is not mirrored, so that negated moments meet the same draws.
    """
    from scipy.stats import qmc

    half = qmc.Sobol(dimensions, seed=seed).random(_DRAWS // 2).T.clip(1e-12, 1 - 1e-12)
    return np.hstack([half, np.vstack([half[:1], 1 - half[1:]])])


# --------------------------------------------------------------------------------------------------
# One of several effects: the score statistic, minimised over the others.

# The first trial values, on either side of the estimate. Each costs a whole search, so they are
# few.
_IN_UNITS = np.array([0.6, 1.5, 5, INFINITY])  # In the search's range units.
_IN_STD_ERRORS = np.array([1.5, 3])  # With strong instruments these bracket the end, near 1.96.
_ROUNDS = 3  # Of closing in on the outer ends.


def subvector_set(fit: Fit, column: int, critical: float) -> RobustSet:
    """The set for one effect: {a: min of S over the other effects <= critical}.

    If the other effects are strongly identified, the minimum has p - r + 1 degrees of freedom
    (Stock and Wright 2000). The ends are interpolated between a few trial values.
    """
    unit, at = _unit(fit, column), fit.problem.nexog + column
    error = np.sqrt(fit.influence.cov(fit.sampling)[at, at])
    steps = np.r_[unit * _IN_UNITS, min(error, unit) * _IN_STD_ERRORS]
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


def least_score(fit: Fit, column: int, value: float) -> float:
    """The smallest S with the effect of that column held at `value`."""
    if (key := ("least score", column, value)) not in fit.memo:
        problem = fit.problem.holding(column, value)
        profile = ScoreProfile(problem, fit.tau, fit.sampling)
        fit.memo[key] = minimise(profile, search_range_for(problem, fit.tau))
    return fit.memo[key]


def far_ends(fit: Fit, column: int) -> np.ndarray:
    """The two trial values that stand for infinity."""
    return fit.alpha[column] + _unit(fit, column) * np.array([-INFINITY, INFINITY])


def _between(alphas: np.ndarray, end: float, centre: float) -> float:
    """The next trial value: the end itself, unless its bracket reaches far beyond its neighbour."""
    above = int(np.searchsorted(alphas, end))
    inner = np.abs(alphas[above - 1 : above + 1] - centre).min()
    return float(centre + np.clip(end - centre, -4 * inner, 4 * inner)) if inner else end


def _unit(fit: Fit, column: int) -> float:
    return float(np.linalg.norm(fit.search_range.axes[column]))


# --------------------------------------------------------------------------------------------------
# Other local minima of the estimator's objective, for the note on them.

_MOST = 8  # Minima that are looked at, which bounds the work.
_APART = 2  # In standard errors, beyond where they would put a point that fits as well.


def other_minima(problem: Problem, tau: float, trace: Trace, alpha_cov: np.ndarray) -> list[int]:
    """The index of each other local minimum that fits about as well as the estimate.

    A minimum is a separate one if the standard errors say that the objective should be far higher
    there, which puts it at least two standard errors away. The objective's scale rests on a kernel
    and can be far off, so the score statistic must agree that the point fits. The rule is our own.
    """
    alphas, values = trace.points.alphas, trace.points.values
    excess = np.maximum(values - values[trace.best], 0) / trace.points.noise
    whitened, found = (alphas - alphas[trace.best]) @ inverse_root(alpha_cov), [trace.best]
    for at in np.argsort(excess, kind="stable"):
        if excess[at] > SECOND_MINIMUM_GAP or len(found) > _MOST:
            break
        distances = np.linalg.norm(whitened[at] - whitened[found], axis=1)
        if distances.min() > np.sqrt(excess[at]) + _APART * np.sqrt(alphas.shape[1]):
            found.append(int(at))
    if len(found) == 1:
        return []
    scores = ScoreProfile(problem, tau).evaluate(alphas[found]).values
    pairs = zip(found[1:], scores[1:], strict=True)
    return [at for at, score in pairs if score <= scores[0] + SECOND_MINIMUM_GAP]
