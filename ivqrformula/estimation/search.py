"""The default global search, kept clear of the mirage that a discrete regressor makes far out."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ..sampling.independent import INDEPENDENT
from ..sampling.scheme import Sampling
from ..solver.matrices import wald_statistic
from ..solver.quantile import quantile_fit
from .problem import Problem
from .profile import Profile
from .scores import quantile_score
from .search_line import RIVAL_GAP, search_line
from .search_range import SearchRange, search_range_for
from .search_space import search_space
from .wald_profile import WaldProfile, Weighting

NEAR = 1.5  # In the search range's units. No mirage is looked for this close to the centre.
_FLATLY = 1e-4  # A far point that merely competes is ruled out only by a test of this size.
_PLAINLY = 0.05  # A far point that would be the estimate must pass an ordinary one.
_WIDEST_AFTER_MIRAGE = 12  # Twice the first scan: a mirage further out says nothing of its start.


def minimise(profile: Profile, search_range: SearchRange) -> float:
    """Evaluate `profile` wherever its minimum could be, and return the lowest value."""
    (search_line if profile.problem.nendog == 1 else search_space)(profile, search_range)
    return float(profile.points.values.min())


def search(
    problem: Problem,
    tau: float,
    weighting: Weighting = "robust",
    sampling: Sampling = INDEPENDENT,
) -> tuple[WaldProfile, SearchRange]:
    """The profile, evaluated wherever its minimum could be, and the range that was searched."""
    search_range = search_range_for(problem, tau)
    while True:
        profile = WaldProfile(problem, tau, weighting, sampling)
        minimise(profile, search_range)
        points = profile.points
        contenders = points.values <= points.values.min() + RIVAL_GAP * points.noise
        distances = search_range.distances(points.alphas) * contenders
        best = int(points.values.argmin())
        # At the edge the objective is still sinking, so any contradiction is enough.
        plainly = 1 if search_range.is_at_edge(points.alphas)[best] else _PLAINLY
        for at, size in ((int(distances.argmax()), _FLATLY), (best, plainly)):
            if distances[at] > NEAR and is_mirage(profile, at, size):
                search_range = search_range._replace(
                    limit=min(distances[at], _WIDEST_AFTER_MIRAGE) / 2
                )
                break
        else:
            return profile, search_range


def is_mirage(profile: WaldProfile, at: int, size: float = _FLATLY) -> bool:
    """Whether the signs of the residuals of y - D alpha on X contradict a low objective.

    Far from the data, a discrete D splits the residuals into distant clumps. The kernel bandwidth
    then grows with alpha and the Wald statistic sinks to zero, however strong the instruments.
    A score test of that `size` needs no bandwidth and tells that from weak instruments.
    """
    problem, tau, points = profile.problem, profile.tau, profile.points
    if not problem.has_tied_endog:
        return False
    design, k = problem.design, problem.nexog
    resids = quantile_fit(
        problem.controls,
        problem.shifted_outcomes(points.alphas[at]),
        tau,
        highest=problem.is_right_skewed,
    )[1]
    scores, partial = quantile_score(resids, tau), np.linalg.inv(design.cross)[k:]
    moments = partial @ (design.transposed @ (design.weights * scores))
    variance = profile.sampling.score_variance(design, scores, partial.T)
    bar = max(chdtri(problem.ninstr, size), 2 * points.values[at] / points.noise[at])
    return bool(wald_statistic(moments, variance) > bar)
