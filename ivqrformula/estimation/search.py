"""The global search for the alpha that minimises the inverse quantile regression objective.

The objective is a Wald statistic of the instruments in a quantile regression of y - D alpha (see
`profile.py`). It is jagged and can have several local minima, so a local optimiser is not enough.
Chernozhukov and Hansen (2006) use a grid. This search, which needs no grid, is our own:

1. `search_range_for` takes a centre and a unit for alpha from plain quantile regression.
2. `minimise` evaluates the objective wherever its minimum could be. With one endogenous regressor,
   `_search_line` scans the range and then subdivides the intervals that could hold a lower value.
   With several, `_search_space` scans a box and then descends from its lowest points. In a large
   sample, both start on a subsample (`Problem.pilot`).
3. `search` checks any low value far from the centre with a score test, because a discrete regressor
   creates spurious minima there. If it finds one, it narrows the range and repeats step 2.
4. `best_point` picks the estimate among the values that were evaluated.

The constants are tuning choices, and do not come from theory. The tests check them against dense
grids. They are in four units:

- Range units measure alpha, as `SearchRange` defines them.
- Angles are the arctangents of range units, so equal steps in angle are finest near the centre.
- Wald units measure the objective, divided by `Points.noise` so that it is on a chi-square scale.
- Standard errors measure the square root of that objective, which is like a t statistic.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..sampling.schemes import INDEPENDENT, Sampling
from ..solver.matrices import wald_statistic
from ..solver.quantile import quantile_fit
from .density import quantile_score, residual_scale
from .problem import Problem
from .profile import Points, Profile, WaldProfile, Weighting

# A second local minimum within this many Wald units of the lowest fits the data about as well.
SECOND_MINIMUM_GAP = 2.0
# The first scan covers this many range units on each side. Further out, y - D alpha is mostly
# D alpha, and the objective hardly changes.
_SCAN_UNITS = 6

# Spurious minima.
NEAR_CENTRE = 1.5  # Range units. This close to the centre, a minimum is not checked.
_BEST_POINT_SIZE = 0.05  # The size of the score test that a distant estimate must pass.
_OTHER_POINT_SIZE = 1e-4  # A distant point that is not the estimate is rejected only at this size.
# Range units. The range is cut to half the distance to a spurious minimum, and at most to this,
# because a very distant rejection does not show where the spurious region begins.
_LARGEST_NARROWED_LIMIT = _SCAN_UNITS

# One regressor: the scan. An odd number of angles puts one of them at the centre.
_SCAN = np.linspace(-np.arctan(_SCAN_UNITS), np.arctan(_SCAN_UNITS), 33)
_OUTER_SCAN = np.arctan([9, 16, 40, 1000])  # Angles. A few suffice where the objective is flat.

# One regressor: subdividing. The first three bound the number of quantile regressions.
_MOST_ROUNDS = 12
_SPLITS_PER_ROUND = (14, 12, 8, 4)  # Intervals. Later rounds only interpolate.
_INTERPOLATIONS_PER_ROUND = 8  # Intervals.
# Over an angle w, noise may take the root of the objective below its linear prediction by
# ROUGHNESS sqrt(w / (tau (1 - tau))) standard errors. A Brownian bridge also grows as sqrt(w).
ROUGHNESS = 0.6
_SPLIT_TOLERANCE = 0.03  # Standard errors. A smaller possible gain is not worth two regressions.
_INTERPOLATION_TOLERANCE = 0.003  # Standard errors. A smaller predicted gain is not worth one.
_NEARLY_ZERO = 0.02  # Standard errors. Below this, no other value can fit noticeably better.
_CLEARLY_ABOVE_ZERO = 4  # Standard errors. A statistic this large rejects at any usual level.
_OTHER_ROOT_TOLERANCE = 0.05  # Wald units. It is low enough to show a second local minimum.
_WIDE_INTERVAL = 0.02  # An angle. A narrower interval is taken to hold no separate local minimum.

# One regressor: starting from a subsample.
_PILOT_REJECTS = 4  # Standard errors above the subsample's minimum. Higher points are skipped.
_PILOT_DISTRUST = 0.001  # A p-value. If the best fit is rejected at it, no point is skipped.
_PILOT_MARGIN = 0.03  # An angle. The subsample's minimum is bracketed by at least this much.
_PILOT_CLEARANCE = 0.05  # An angle. A scan point nearer than this to that minimum adds nothing.

# Several regressors.
_NEIGHBOURS = 0.3  # An angle, 1.5 steps of the scan. Closer points descend to the same minimum.
_FIRST_STD_ERROR = 0.05  # Range units. It is a guess, until the first round has measured one.
# Weak instruments would send a step far away. So a standard error is capped at this many range
# units times (1 + the distance from the centre), and a Gauss-Newton step at so many of those caps.
_STD_ERROR_CAP, _NEWTON_CAP = 0.25, 4
_NEWTON_SHARES = (0.4, 1)  # Of a step. On a jagged objective the full step often overshoots.
_ABANDON_GAP = (
    3 * SECOND_MINIMUM_GAP
)  # Wald units. A descent this far above the lowest value is abandoned.


def search(
    problem: Problem,
    tau: float,
    weighting: Weighting = "robust",
    sampling: Sampling = INDEPENDENT,
) -> tuple[WaldProfile, SearchRange]:
    """The objective, evaluated wherever its minimum could be, and the range that was searched."""
    search_range = search_range_for(problem, tau)
    while True:
        profile = WaldProfile(problem, tau, weighting, sampling)
        minimise(profile, search_range)
        distance = _distance_to_spurious_minimum(profile, search_range)
        if distance is None:
            return profile, search_range
        search_range = search_range._replace(limit=min(distance / 2, _LARGEST_NARROWED_LIMIT))


def _distance_to_spurious_minimum(profile: WaldProfile, search_range: SearchRange) -> float | None:
    """Test the furthest of the low points, then the lowest. None means that both pass."""
    points = profile.points
    is_low = points.values <= points.values.min() + SECOND_MINIMUM_GAP * points.noise
    distances = search_range.distances(points.alphas) * is_low
    furthest, best = int(distances.argmax()), int(points.values.argmin())
    # At the edge of the range the objective is still falling, so any contradiction is enough.
    best_size = 1 if search_range.is_at_edge(points.alphas)[best] else _BEST_POINT_SIZE
    for at, size in ((furthest, _OTHER_POINT_SIZE), (best, best_size)):
        if distances[at] > NEAR_CENTRE and is_spurious_minimum(profile, at, size):
            return distances[at]
    return None


def is_spurious_minimum(profile: WaldProfile, at: int, size: float = _OTHER_POINT_SIZE) -> bool:
    """Whether the low objective at point `at` is a spurious minimum.

    Far from the truth, a discrete D splits the residuals into distant clumps. The kernel's
    bandwidth then grows with alpha, and the Wald statistic falls to zero however strong the
    instruments are. A score test needs no bandwidth, so it tells this case from weak instruments.
    With s the quantile scores of y - D alpha on X, and Z~ the residuals of Z on X,

        S = s'Z~ Var(Z~'s)⁻¹ Z~'s

    The minimum is spurious if S exceeds both twice the objective and the chi-square critical value
    of this `size`. The rule is our own.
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
    threshold = max(chdtri(problem.ninstr, size), 2 * points.values[at] / points.noise[at])
    return bool(wald_statistic(moments, variance) > threshold)


def minimise(profile: Profile, search_range: SearchRange) -> float:
    """Evaluate `profile` wherever its minimum could be, and return the lowest value."""
    if profile.problem.nendog == 1:
        _search_line(profile, search_range)
    else:
        _search_space(profile, search_range)
    return float(profile.points.values.min())


def best_point(points: Points, centre: np.ndarray | None = None) -> int:
    """The index of the lowest point. Among several exact zeros, it is the nearest to `centre`."""
    zeros = np.flatnonzero(points.values < 1e-14 * points.noise)
    if centre is None or len(zeros) < 2:
        return int(points.values.argmin())
    return int(zeros[np.abs(points.alphas[zeros] - centre).sum(axis=1).argmin()])


class SearchRange(NamedTuple):
    """The values of alpha to search: alpha = centre + axes @ tan(angles).

    The centre is the plain quantile regression estimate. A move of one range unit along an axis
    adds to y - D alpha a term with the same scale as that regression's residuals. So the search
    does not depend on the units of the data, and the objective is about equally rough at every
    angle.
    """

    centre: np.ndarray
    axes: np.ndarray
    inverse_axes: np.ndarray
    scale: float  # The scale of the residuals at the centre, in the outcome's units.
    limit: float = 1000.0  # How many range units from the centre a search may go.

    def alphas(self, angles: np.ndarray) -> np.ndarray:
        return self.centre + np.tan(angles).reshape(-1, len(self.centre)) @ self.axes.T

    def angles(self, alphas: np.ndarray) -> np.ndarray:
        return np.arctan((alphas - self.centre) @ self.inverse_axes.T)

    def distances(self, alphas: np.ndarray) -> np.ndarray:
        """How many range units each alpha is from the centre, along its furthest axis."""
        return np.abs((alphas - self.centre) @ self.inverse_axes.T).max(axis=1)

    def is_at_edge(self, alphas: np.ndarray) -> np.ndarray:
        return self.distances(alphas) > 0.99 * self.limit


def search_range_for(problem: Problem, tau: float) -> SearchRange:
    """The centre and the axes for a model at a quantile.

    With one regressor, a range unit is scale(residuals) / scale(D given X). With several, the axes
    also make the regressors uncorrelated given X.
    """
    sample = problem.pilot
    coefs, resids = plain_fit(sample.exogenous, tau)
    centre = (sample.exogenous.transform @ coefs)[problem.nexog :]
    variation = sample.endog_variation
    # einsum, unlike BLAS, rounds the same way whatever threads a worker has.
    covariance = np.einsum("ni,nj,n->ij", variation, variation, sample.weights) / sample.nobs
    axes = np.linalg.inv(np.linalg.cholesky(covariance)).T
    # The scale of D is a mean absolute deviation, so that outliers do not shrink the range.
    sizes = np.einsum("n,ni->i", sample.weights, np.abs(variation @ axes)) / sample.nobs
    axes /= np.sqrt(np.pi / 2) * sizes
    scale = residual_scale(resids[None], sample.weights).item()
    axes *= scale
    return SearchRange(centre, axes, np.linalg.inv(axes), scale)


def plain_fit(problem: Problem, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and residuals of the quantile regression of y on W."""
    pilot = problem.pilot
    guess = None if pilot is problem else quantile_fit(pilot.design, pilot.net_outcome, tau)[0]
    return quantile_fit(problem.design, problem.net_outcome, tau, guess, problem.is_right_skewed)


def _search_line(profile: Profile, search_range: SearchRange) -> None:
    """The search for one endogenous regressor: scan, widen the scan if need be, and subdivide."""
    has_pilot = profile.problem.pilot is not profile.problem
    angles = _SCAN[:: profile.settings.scan_stride]
    if has_pilot:
        pilot = profile.on_pilot()
        _search_line(pilot, search_range)
        profile.starting_points, angles = (
            pilot.points,
            _plausible_angles(pilot.points, search_range),
        )
    widest = np.arctan(search_range.limit)
    profile.evaluate(search_range.alphas(np.unique(np.clip(angles, -widest, widest))))
    _widen(profile, search_range, _low_ends(profile.points))
    refine_minimum(profile, search_range)

    # If even the best value fits badly, the subsample may have led the scan past a better one.
    points = profile.points
    critical_value = chdtri(points.moments.shape[1], _PILOT_DISTRUST)
    if has_pilot and (points.values / points.noise).min() > critical_value:
        profile.add(search_range.alphas(np.clip(_SCAN, -widest, widest)))
        refine_minimum(profile, search_range)

    # If the lowest value is now at an end of the scan, the minimum may lie beyond that end.
    values = profile.points.values
    ends = [side for side, end in ((-1, 0), (1, len(values) - 1)) if values.argmin() == end]
    if _widen(profile, search_range, ends):
        refine_minimum(profile, search_range)


def _plausible_angles(pilot: Points, search_range: SearchRange) -> np.ndarray:
    """The angles to scan on the full sample, after a search on a subsample.

    They are the subsample's minimum, the scan points that the subsample cannot reject, and the two
    ends of the scan. A subsample can mislead where its observations are dependent, or where it
    weights the moments differently. With the two ends, the full search still spans the whole range.
    """
    angles = search_range.angles(pilot.alphas)[:, 0]
    distance = np.sqrt(pilot.values)
    kept = angles[distance <= distance.min() + _PILOT_REJECTS]
    near = np.abs(_SCAN[:, None] - kept).min(axis=1) <= (_SCAN[1] - _SCAN[0]) / 2
    best = angles[distance.argmin()]
    ends = [min(kept.min(), best - _PILOT_MARGIN), max(kept.max(), best + _PILOT_MARGIN)]
    is_between = (ends[0] < _SCAN) & (ends[1] > _SCAN)
    inner = _SCAN[near & is_between & (np.abs(_SCAN - best) > _PILOT_CLEARANCE)]
    return np.unique(np.clip([*ends, *inner, best, *_SCAN[[0, -1]]], _SCAN[0], _SCAN[-1]))


def _low_ends(points: Points) -> list[int]:
    """The ends of the scan (-1, +1) where the objective is so low that it may go lower beyond."""
    lowest = predicted_minima(points)[1].min(initial=np.inf) ** 2
    is_low = points.values <= lowest + SECOND_MINIMUM_GAP * points.noise
    return [side for side, end in ((-1, 0), (1, -1)) if is_low[end]]


def _widen(profile: Profile, search_range: SearchRange, sides: list[int]) -> bool:
    """Extend the scan to the range's limit on each of `sides`. Say whether that added points."""
    reached, every = search_range.angles(profile.points.alphas)[:, 0], np.r_[_SCAN, _OUTER_SCAN]
    every = np.unique(np.minimum(every, np.arctan(search_range.limit)))
    new = [side * angle for side in sides for angle in every[every > (side * reached).max() + 1e-9]]
    if new:
        profile.evaluate(search_range.alphas(np.sort(new)))
    return bool(new)


def refine_minimum(profile: Profile, search_range: SearchRange) -> None:
    """Branch and bound on the square root of the objective, for one endogenous regressor.

    Between two evaluated points the moments are nearly linear in alpha, which predicts the lowest
    value in the interval. What the line misses is noise, which gives a plausible lower bound:

        lower bound = prediction - ROUGHNESS sqrt(width / (tau (1 - tau)))

    Each round splits the intervals whose lower bound is below the best value so far. It also
    interpolates: it evaluates the predicted minimiser where the prediction itself is below the
    best value. The bound is our own heuristic, and not a guarantee.
    """
    roughness = ROUGHNESS / np.sqrt(profile.tau * (1 - profile.tau))
    for number in range(_MOST_ROUNDS):
        points = profile.points
        angles = search_range.angles(points.alphas)[:, 0]
        alphas, widths = points.alphas[:, 0], np.diff(angles)
        noise = np.sqrt(np.minimum(points.noise[:-1], points.noise[1:]))
        shares, predicted, lengths = predicted_minima(points)
        best = np.sqrt(points.values.min())

        # How far the prediction and the lower bound are below the best value, in standard errors.
        gain = (best - predicted) / noise
        gain -= profile.settings.tolerance * np.maximum(best / noise - _CLEARLY_ABOVE_ZERO, 0)
        possible_gain = gain + roughness * np.sqrt(widths)
        # A wide interval is also split if it could hold a close second local minimum.
        allowance = np.sqrt((best / noise) ** 2 + SECOND_MINIMUM_GAP / 4) - best / noise
        possible_gain += (widths > _WIDE_INTERVAL) * allowance

        # Nothing beats a minimum of zero, so two rounds suffice to look for other local minima.
        rounds_of_splits = 2 if best < _NEARLY_ZERO * noise.min() else len(_SPLITS_PER_ROUND)
        most = _SPLITS_PER_ROUND[number] if number < rounds_of_splits else 0
        split = _largest(possible_gain, _SPLIT_TOLERANCE, most)
        # Split in thirds. In a steep interval, cut closer around the predicted minimiser.
        third = 1 / np.maximum(3, 1.5 * lengths[split] / noise[split])
        middle = np.clip(shares[split], 1.5 * third, 1 - 1.5 * third)
        cuts = angles[split] + widths[split] * (middle + third * [[-0.5], [0.5]])

        is_wanted = gain > _INTERPOLATION_TOLERANCE
        if points.moments.shape[1] == 1:  # With one instrument, a minimum is a root.
            has_root = predicted < 1e-6 * noise
            is_wanted = _unsettled_roots(points, has_root, search_range.centre.item())
        is_inside = np.abs(shares - 0.5) < 0.5 - 1e-10
        chosen = _largest(widths * (is_wanted & is_inside), 1e-12, _INTERPOLATIONS_PER_ROUND)
        interpolated = alphas[chosen] + shares[chosen] * np.diff(alphas)[chosen]

        if not profile.add(np.r_[search_range.alphas(cuts)[:, 0], interpolated]):
            return


def _unsettled_roots(points: Points, has_root: np.ndarray, centre: float) -> np.ndarray:
    """Which of the intervals in which the moment changes sign need another interpolation.

    The root nearest the centre is the estimate, so it is located exactly. The other roots need only
    come low enough to be reported as second local minima.
    """
    distances, relative = np.abs(points.alphas[:, 0] - centre), points.values / points.noise
    holds_centre = np.diff(np.sign(points.alphas[:, 0] - centre)) != 0
    nearest = np.where(holds_centre, 0, np.minimum(distances[:-1], distances[1:]))
    furthest_needed = np.maximum(distances[:-1], distances[1:])[has_root].min(initial=np.inf)
    is_low = np.minimum(relative[:-1], relative[1:]) < _OTHER_ROOT_TOLERANCE
    return has_root & ((nearest <= furthest_needed) | ~is_low)


def _largest(scores: np.ndarray, floor: float, most: int) -> np.ndarray:
    """The indices of at most `most` of the largest scores above `floor`. Ties keep their order."""
    order = np.argsort(-scores.round(13), kind="stable")[:most]
    return order[scores[order] > floor]


def predicted_minima(points: Points) -> tuple[np.ndarray, ...]:
    """The minimum in each interval between evaluated points, if the moments were linear there.

    With m the moments at the interval's start, d their change over it, and A the mean of the two
    weighting matrices, (m + t d)' A (m + t d) is lowest at t = -d'Am / d'Ad, clipped to [0, 1].

    Returns t, the square root of the objective predicted at t, and the length sqrt(d'Ad).
    """
    start, end = points.moments[:-1], points.moments[1:]
    matrices, step = (points.matrices[:-1] + points.matrices[1:]) / 2, end - start

    pushed_start, pushed_step = (np.einsum("apq,aq->ap", matrices, each) for each in (start, step))
    level = (start * pushed_start).sum(axis=1)
    cross = (step * pushed_start).sum(axis=1)
    curve = (step * pushed_step).sum(axis=1)
    shares = np.clip(-cross / np.maximum(curve, 1e-300), 0, 1)
    lowest = (start + shares[:, None] * step) * (pushed_start + shares[:, None] * pushed_step)
    # A differs between the two ends, so the dip is measured from the objective's values there.
    chord = (1 - shares) * np.sqrt(level) + shares * np.sqrt(np.abs(level + 2 * cross + curve))
    actual = (1 - shares) * np.sqrt(points.values[:-1]) + shares * np.sqrt(points.values[1:])
    depth = np.minimum(np.sqrt(np.abs(lowest.sum(axis=1))), chord) / np.maximum(chord, 1e-300)
    return shares, actual * depth, np.sqrt(np.abs(curve))


def _search_space(profile: Profile, search_range: SearchRange) -> None:
    """The search for several endogenous regressors: scan a box, then descend from its best points.

    One more descent starts from two-stage least squares, in case the scan missed a narrow valley.
    """
    problem, settings = profile.problem, profile.settings
    if problem.pilot is problem:
        widest = np.arctan(min(_SCAN_UNITS, search_range.limit))
        profile.evaluate(
            search_range.alphas(widest * _unit_scan(problem.nendog, settings.grid_side))
        )
        seen = profile.points
    else:
        pilot = profile.on_pilot()
        _search_space(pilot, search_range)
        profile.starting_points = seen = pilot.points
    starts = _separate_minima(seen, search_range, settings.starts)
    for start in (*starts, _two_stage_start(profile, search_range)):
        _descend(profile, search_range, start)


def _unit_scan(dimensions: int, count: int) -> np.ndarray:
    """Points in [-1, 1] on each axis: a full grid for two regressors, and Halton points for more.

    The grid is walked back and forth, so that each regression starts from a close neighbour's
    solution.
    """
    if dimensions == 2:
        side = np.linspace(-1, 1, count)
        return np.array([(a, b) for at, a in enumerate(side) for b in side[:: (-1) ** at]])
    from scipy.stats import qmc

    cube = qmc.Halton(dimensions, scramble=False).random((2 * count // 3) ** 2 * dimensions)
    return np.vstack([np.zeros(dimensions), 2 * cube - 1])


def _separate_minima(points: Points, search_range: SearchRange, count: int) -> list[np.ndarray]:
    """The lowest points that are not each other's neighbours in the scan."""
    angles = search_range.angles(points.alphas)
    chosen: list[int] = []
    for at in np.argsort(points.values):
        if all(np.abs(angles[at] - angles[other]).max() > _NEIGHBOURS for other in chosen):
            chosen.append(at)
        if len(chosen) == count:
            break
    return list(points.alphas[chosen])


def _two_stage_start(profile: Profile, search_range: SearchRange) -> np.ndarray:
    """The two-stage least squares estimate of alpha, clipped to the scanned box."""
    problem, k = profile.problem, profile.problem.nexog
    root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(problem.design.cross)[k:, k:])).T
    gamma = problem.design.least_squares(problem.shifted_outcomes(search_range.centre))[k:]
    slopes = root @ problem.mean_first_stage[k:] @ search_range.axes
    widest = min(_SCAN_UNITS, search_range.limit)
    units = np.linalg.lstsq(slopes, root @ gamma, rcond=None)[0]
    return search_range.centre + search_range.axes @ np.clip(units, -widest, widest)


def _descend(profile: Profile, search_range: SearchRange, start: np.ndarray) -> None:
    """A local search from `start`, by pattern search and Gauss-Newton steps.

    Each round evaluates a stencil of points around the current one, takes a Gauss-Newton step with
    the moments' slopes across the stencil, and moves to the lowest point found. The stencil shrinks
    over the rounds. It is laid out in standard errors, so that it follows a long, thin valley.
    """
    size = len(start)
    if size == 2 and profile.settings.diagonals:
        stencil = np.array([s for s in itertools.product((-1.0, 0, 1), repeat=2) if any(s)])
    else:
        stencil = np.vstack([np.eye(size), -np.eye(size)])

    def evaluate(units: np.ndarray) -> Points:
        units = np.clip(units, -search_range.limit, search_range.limit)
        return profile.evaluate(search_range.centre + units @ search_range.axes.T)

    here, std_errors = profile.evaluate(start[None]), _FIRST_STD_ERROR * np.eye(size)
    for number, radius in enumerate(profile.settings.radii):
        units = search_range.inverse_axes @ (here.alphas[0] - search_range.centre)
        steps = radius * stencil @ std_errors.T
        around = evaluate(units + steps)

        # The slopes of the standardised moments give the standard errors and the Newton step.
        root = np.linalg.cholesky(here.matrices[0] / here.noise[0]).T
        slopes = root @ np.linalg.lstsq(steps, around.moments, rcond=None)[0].T
        _, singular_values, directions = np.linalg.svd(slopes, full_matrices=False)
        cap = _STD_ERROR_CAP * (1 + np.linalg.norm(units))
        std_errors = directions.T / np.maximum(singular_values, 1 / cap)
        newton = -np.linalg.lstsq(slopes, root @ here.moments[0], rcond=None)[0]
        newton *= min(1, _NEWTON_CAP * cap / max(float(np.linalg.norm(newton)), 1e-300))

        for tried in (around, evaluate(units + np.outer(_NEWTON_SHARES, newton))):
            if tried.values.min() < here.values[0]:
                here = tried.take(np.argsort(tried.values)[:1])
        stencil_axes = search_range.axes @ std_errors * radius
        if number >= profile.settings.fewest_rounds and _should_stop(here, profile, stencil_axes):
            return


def _should_stop(here: Points, profile: Profile, stencil_axes: np.ndarray) -> bool:
    """Whether a descent is far above the lowest point so far, has run into it, or has hit zero."""
    known = profile.points
    best = known.values.argmin()
    above = (here.values[0] - known.values[best]) / here.noise[0]
    apart = np.linalg.norm(np.linalg.solve(stencil_axes, here.alphas[0] - known.alphas[best]))
    is_zero = here.values[0] < 1e-16 * here.noise[0]
    return bool(above > _ABANDON_GAP or (above > 0 and apart < 0.5) or is_zero)
