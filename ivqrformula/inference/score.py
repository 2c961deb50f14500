"""The score statistic S(alpha), and the first-stage test that is built on it.

S is chi-square at the true alpha however weak the instruments are. No density enters its scale, so
unlike the Wald statistic it does not sink to zero at distant values of alpha.
"""

from __future__ import annotations

import numpy as np

from ..estimation.density import degrees_of_freedom_factor, rank_scores
from ..estimation.problem import Problem
from ..estimation.profile import TEST_SEARCH, Profile, ridged
from ..estimation.search import ROUGHNESS, SearchRange, minimise, predicted_minima, search_range_for
from ..sampling.schemes import INDEPENDENT, Sampling
from .density import Window

INFINITY = 1e5  # In the search range's units. The statistic no longer changes out there.
_COARSE = np.r_[-np.arctan(INFINITY), np.linspace(-1.52, 1.52, 13), np.arctan(INFINITY)]  # Angles.
_LEAST_RISE = 12  # In chi-square units above the minimum. Beyond it exp(-S / 2) is negligible.
_STEP = 0.6  # Between plausible values, in standard deviations of the moments,
_WIDEST_STEP = 0.06  # and at most this angle, which gives about 50 values if all are plausible.
# In a tiny sample the moments jump, and no step is small enough. These two bound the work.
_ROUNDS = 4
_MOST_PER_ROUND = 60  # Trial values.
_FLOOR = 1e-9  # Of the usual variance. In a tiny sample the scores can all vanish.


class ScoreProfile(Profile):
    """The rank score test (Gutenbrunner, Jurečková, Koenker and Portnoy 1993) at trial values.

        S(alpha) = a'Z (tau (1 - tau) Z'Z)⁻¹ Z'a

    Here a holds the rank scores of the quantile regression of y - D alpha on X. Z stands for the
    residuals of the instruments from their density-weighted regression on X, so that estimating
    beta does not change the variance. With clusters or weights, the sandwich's meat is the
    variance.
    """

    def __init__(self, problem: Problem, tau: float, sampling: Sampling = INDEPENDENT) -> None:
        super().__init__(problem, tau, problem.controls)
        self.sampling, self.window = sampling, Window(problem.design, tau)

    def on_pilot(self) -> ScoreProfile:
        return ScoreProfile(self.problem.pilot, self.tau)

    def measure(self, coefs: np.ndarray, resids: np.ndarray) -> tuple[np.ndarray, ...]:
        densities = self.window.relative_density(resids)
        local = self.problem.within(densities[0])
        grams = local.design.gram(densities * local.weights)
        moments, variances = self.moments(local, resids, densities, grams)
        return moments, np.linalg.inv(ridged(variances)), np.ones(len(resids))

    def moments(
        self, local: Problem, resids: np.ndarray, densities: np.ndarray, grams: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Z'a and its variance, given the window's weights and W'FW for each trial value."""
        design, tau, k = local.design, self.tau, local.nexog
        partial = np.tile(np.eye(design.ncols)[:, k:], (len(resids), 1, 1))
        partial[:, :k] = -np.linalg.solve(grams[:, :k, :k], grams[:, :k, k:])

        def summed(scores: np.ndarray) -> np.ndarray:
            return np.einsum("wa,awp->ap", design.transposed @ (scores * design.weights).T, partial)

        scores = rank_scores(self.design, resids, tau)
        moments = summed(scores)
        known = partial.transpose(0, 2, 1) @ (tau * (1 - tau) * design.cross) @ partial
        if self.sampling.knows_variance(design) and not local.is_unconditional:
            return moments, known * degrees_of_freedom_factor(self.design, densities)[:, None, None]

        def variances(sampling: Sampling) -> np.ndarray:
            pairs = zip(scores, densities, strict=True)
            unbiased = [sampling.leave_out_scores(self.design, *each, step=0.5) for each in pairs]
            found = local.score_variance(sampling, np.array(unbiased), partial, centred=True)
            return found + _FLOOR * known

        if len(self.sampling.ways) < 2:
            return moments, variances(self.sampling)
        candidates = [variances(each) for each in (self.sampling, *self.sampling.ways)]
        return moments, _most_cautious(moments, np.array(candidates))


def _most_cautious(moments: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """At each trial value, the candidate variance that gives the smallest statistic.

    A two-way clustered variance can be tiny by chance, so the test must also reject under each way
    alone (MacKinnon, Nielsen and Webb 2024).
    """
    statistics = np.einsum("ap,capq,aq->ca", moments, np.linalg.inv(candidates), moments)
    return candidates[statistics.argmin(axis=0), np.arange(len(moments))]


def trace_line(profile: ScoreProfile, search_range: SearchRange, estimate: np.ndarray) -> None:
    """Evaluate S for one effect: coarsely over the whole line, and finely where it is low.

    That takes about 30 values with strong instruments, and 60 with weak ones.
    """
    alphas = np.unique(np.r_[search_range.alphas(_COARSE)[:, 0], estimate])
    if profile.problem.pilot is not profile.problem:
        profile.starting_points = profile.on_pilot().evaluate(alphas[:, None])
    profile.add(alphas)
    rise = max(_LEAST_RISE, profile.sampling.reference.critical_value(0.99, profile.problem.ninstr))
    for _ in range(_ROUNDS):
        angles = _angles_to_fill(profile, search_range, rise)
        if not profile.add(search_range.alphas(angles)):
            return


def _angles_to_fill(profile: ScoreProfile, search_range: SearchRange, rise: float) -> np.ndarray:
    """Even steps across each wide interval, wherever S could be within `rise` of its minimum.

    Between two values the moments are nearly a straight line, which predicts the root of S.
    """
    points, tau = profile.points, profile.tau
    angles = search_range.angles(points.alphas)[:, 0]
    shares, lowest, travel = predicted_minima(points)
    highest = np.sqrt(min(points.values.min(), lowest.min() ** 2) + rise) + _STEP
    # Each moment also wanders by chance, which calls for no further steps.
    noise = profile.problem.ninstr * ROUGHNESS**2 * np.diff(angles) / (tau * (1 - tau))
    steps = np.maximum(
        np.sqrt(np.maximum(travel**2 - noise, 0)) / _STEP, np.diff(angles) / _WIDEST_STEP
    )
    new = [np.empty(0)]
    for at in np.flatnonzero((lowest <= highest) & (steps > 1.5)):
        count = int(min(np.ceil(steps[at]), 10_000))
        places = np.arange(1, count) / count
        heights = np.hypot(lowest[at], (places - shares[at]) * travel[at])
        places = places[heights <= max(highest, heights.min())]
        new.append(angles[at] + places * (angles[at + 1] - angles[at]))
    found = np.concatenate(new)
    if len(found) > _MOST_PER_ROUND:
        return np.quantile(found, np.linspace(0, 1, _MOST_PER_ROUND))
    return found


# --------------------------------------------------------------------------------------------------
# A first-stage test that needs no other instrument to identify the model.
#
# Under the null the true alpha satisfies both the exclusion restrictions and delta = 0, so the test
# asks whether any alpha does: T = min over alpha of S(alpha) + F(alpha).

_EXACT = 1e-6  # A first-stage residual is at least this share of D's scale, so F is never 0 / 0.


class RelevanceProfile(ScoreProfile):
    """S(alpha) + F(alpha), where F tests the first-stage coefficients at `positions`.

    F is their Wald statistic in the window of the residuals of y - D alpha on X. The test is our
    own.
    """

    settings = TEST_SEARCH

    def __init__(
        self,
        problem: Problem,
        tau: float,
        sampling: Sampling,
        positions: np.ndarray,
        column: int,
    ) -> None:
        super().__init__(problem, tau, sampling)
        self.positions, self.column = positions, column

    def on_pilot(self) -> RelevanceProfile:
        return RelevanceProfile(
            self.problem.pilot, self.tau, INDEPENDENT, self.positions, self.column
        )

    def moments(
        self, local: Problem, resids: np.ndarray, densities: np.ndarray, grams: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        design, endog = local.design, local.endog_variation[:, self.column]
        sums = (design.transposed @ (densities * (design.weights * endog)).T).T
        inverses = np.linalg.inv(grams)
        coefs = np.einsum("avw,aw->av", inverses, sums)
        left = endog - (design.matrix @ coefs.T).T
        tested = self.problem.transform[self.positions]
        tested = tested / np.linalg.norm(tested, axis=1, keepdims=True) / endog.std()
        bread = inverses @ tested.T
        cov = local.score_variance(self.sampling, densities * left, bread)
        cov += (_EXACT * endog.std()) ** 2 * tested @ bread

        scores, score_variances = super().moments(local, resids, densities, grams)
        p, size = scores.shape[1], scores.shape[1] + len(tested)
        units = np.sqrt(design.nobs)  # Brings both blocks to a like size.
        variances = np.zeros((len(resids), size, size))
        variances[:, :p, :p] = score_variances / units**2
        variances[:, p:, p:] = cov * units**2
        return np.hstack([scores / units, coefs @ tested.T * units]), variances


def relevance_statistic(
    problem: Problem, tau: float, sampling: Sampling, positions: np.ndarray, column: int
) -> float:
    """T = min of S + F. With q coefficients tested it has p + q - r degrees of freedom."""
    profile = RelevanceProfile(problem, tau, sampling, positions, column)
    return minimise(profile, search_range_for(problem, tau))
