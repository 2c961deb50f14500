"""The global search for the effect that minimises a profile."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..sampling.schemes import INDEPENDENT, Sampling
from ..solver.matrices import wald_statistic
from ..solver.quantile import quantile_fit
from .density import quantile_score, spread
from .problem import Problem
from .profile import Points, Profile, WaldProfile, Weighting

RIVAL_GAP = 2.0  # A basin within this much of the best, in Wald units, fits about as well.
_SCAN = np.linspace(-np.arctan(6), np.arctan(6), 33)
_OUTER = np.arctan([9, 16, 40, 1000])
# Early rounds look for basins; the later ones only polish the best.
_ROUNDS, _SPLITS_PER_ROUND, _JUMPS_PER_ROUND = 12, (14, 12, 8, 4), 8
# Heights below are roots of the objective, which are in standard errors; widths are angles.
ROUGHNESS = 0.6  # How far noise can dip over a unit angle, times sqrt(tau (1 - tau)).
_WORTH_A_SPLIT, _WORTH_A_JUMP = 0.03, 0.003  # Gains that no standard error would notice.
_EXACT_ROOT = 0.02  # This low, nothing can fit noticeably better.
_CLEARLY_ABOVE_ZERO = 4
_LOW_ENOUGH = 0.05  # In Wald units, for a root that is not the estimate.
_WIDE = 0.02  # A narrower interval cannot hold a basin of its own.
_PILOT_REJECTS = 4  # So far above the subsample's minimum, the full sample will not do better.
_BAD_FIT = 0.001  # A p-value. Below it the subsample is not trusted, and the scan is completed.
_PILOT_MARGIN = 0.03  # The subsample's minimum is bracketed by this much,
_PILOT_CLEARANCE = 0.05  # so scan points nearer to it than this add nothing.
_SCAN_UNITS = 6  # Further out, y - D alpha is all D and the profile hardly changes.
_NEIGHBOURS = 0.3  # One and a half steps of the scan, as an angle: closer points share a basin.
_FIRST_ERROR = 0.05  # A standard error in a typical sample, until the stencil has measured one.
_REACH, _NEWTON_REACHES = 0.25, 4  # Weak instruments would send a step far; these hold it back.
_NEWTON_SHARES = (0.4, 1)  # On a jagged profile the full step often overshoots.
_HOPELESS = 6  # In Wald units: three times the gap at which a basin counts as a rival.
NEAR = 1.5  # In the search range's units. No mirage is looked for this close to the centre.
_FLATLY = 1e-4  # A far point that merely competes is ruled out only by a test of this size.
_PLAINLY = 0.05  # A far point that would be the estimate must pass an ordinary one.
_WIDEST_AFTER_MIRAGE = 12  # Twice the first scan: a mirage further out says nothing of its start.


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


def minimise(profile: Profile, search_range: SearchRange) -> float:
    """Evaluate `profile` wherever its minimum could be, and return the lowest value."""
    (_search_line if profile.problem.nendog == 1 else _search_space)(profile, search_range)
    return float(profile.points.values.min())


def best_point(points: Points, centre: np.ndarray | None = None) -> int:
    """The minimiser. Exact zeros tie, and the one nearest `centre` wins."""
    zeros = np.flatnonzero(points.values < 1e-14 * points.noise)
    if centre is None or len(zeros) < 2:
        return int(points.values.argmin())
    return int(zeros[np.abs(points.alphas[zeros] - centre).sum(axis=1).argmin()])


class SearchRange(NamedTuple):
    """alpha = centre + axes @ tan(angles), which maps a bounded box onto every alpha.

    The centre is plain quantile regression. One unit along an axis adds as much spread to
    y - D alpha as its residuals have there, so the profile is about equally rough at every angle,
    whatever the units of the data.
    """

    centre: np.ndarray
    axes: np.ndarray
    inverse_axes: np.ndarray
    scale: float  # That of the residuals at the centre, in the outcome's units.
    limit: float = 1000.0  # How many units out a search may go.

    def alphas(self, angles: np.ndarray) -> np.ndarray:
        return self.centre + np.tan(angles).reshape(-1, len(self.centre)) @ self.axes.T

    def angles(self, alphas: np.ndarray) -> np.ndarray:
        return np.arctan((alphas - self.centre) @ self.inverse_axes.T)

    def distances(self, alphas: np.ndarray) -> np.ndarray:
        return np.abs((alphas - self.centre) @ self.inverse_axes.T).max(axis=1)

    def is_at_edge(self, alphas: np.ndarray) -> np.ndarray:
        return self.distances(alphas) > 0.99 * self.limit


def search_range_for(problem: Problem, tau: float) -> SearchRange:
    """The range for a model at a quantile."""
    sample = problem.pilot
    coefs, resids = plain_fit(sample.exogenous, tau)
    centre = (sample.exogenous.transform @ coefs)[problem.nexog :]
    variation = sample.endog_variation
    # einsum, unlike BLAS, rounds the same way whatever threads a worker has.
    covariance = np.einsum("ni,nj,n->ij", variation, variation, sample.weights) / sample.nobs
    axes = np.linalg.inv(np.linalg.cholesky(covariance)).T
    # Mean absolute size, in normal units, so that a few huge values of D do not shrink the range.
    sizes = np.einsum("n,ni->i", sample.weights, np.abs(variation @ axes)) / sample.nobs
    axes /= np.sqrt(np.pi / 2) * sizes
    scale = spread(resids[None], sample.weights).item()
    axes *= scale
    return SearchRange(centre, axes, np.linalg.inv(axes), scale)


def plain_fit(problem: Problem, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and residuals of the quantile regression of y on W."""
    pilot = problem.pilot
    guess = None if pilot is problem else quantile_fit(pilot.design, pilot.net_outcome, tau)[0]
    return quantile_fit(problem.design, problem.net_outcome, tau, guess, problem.is_right_skewed)


def _search_line(profile: Profile, search_range: SearchRange) -> None:
    """Evaluate `profile` wherever its global minimum could be."""
    problem, angles = profile.problem, _SCAN[:: profile.effort.thinning]
    if problem.pilot is not problem:
        rough = profile.on_pilot()
        _search_line(rough, search_range)
        profile.hints, angles = rough.points, _plausible_angles(rough.points, search_range)
    reach = np.arctan(search_range.limit)
    profile.evaluate(search_range.alphas(np.unique(np.clip(angles, -reach, reach))))
    _widen(profile, search_range, _competitive_sides(profile))
    refine_minimum(profile, search_range)
    if problem.pilot is not problem and _fits_badly(profile.points):
        profile.add(search_range.alphas(np.clip(_SCAN, -reach, reach)))
        refine_minimum(profile, search_range)
    lowest = profile.points.values.argmin()
    if lowest in (0, len(profile.points.values) - 1) and _widen(
        profile, search_range, [1 if lowest else -1]
    ):
        refine_minimum(profile, search_range)


def _fits_badly(points: Points) -> bool:
    """Whether the minimum is so far above zero that a skipped value could fit much better."""
    return bool((points.values / points.noise).min() > chdtri(points.moments.shape[1], _BAD_FIT))


def _plausible_angles(rough: Points, search_range: SearchRange) -> np.ndarray:
    """What a subsample cannot reject of the scan, its minimum, and the two ends of the scan.

    The subsample misleads where its observations are dependent, or where it weights the moments
    in another way. With the scan's ends, the full sample's own search still spans the whole range.
    """
    angles = search_range.angles(rough.alphas)[:, 0]
    distance = np.sqrt(rough.values)
    kept = angles[distance <= distance.min() + _PILOT_REJECTS]
    near = np.abs(_SCAN[:, None] - kept).min(axis=1) <= (_SCAN[1] - _SCAN[0]) / 2
    best = angles[distance.argmin()]
    ends = [min(kept.min(), best - _PILOT_MARGIN), max(kept.max(), best + _PILOT_MARGIN)]
    inner = _SCAN[
        near & (ends[0] < _SCAN) & (ends[1] > _SCAN) & (np.abs(_SCAN - best) > _PILOT_CLEARANCE)
    ]
    return np.unique(np.clip([*ends, *inner, best, *_SCAN[[0, -1]]], _SCAN[0], _SCAN[-1]))


def _competitive_sides(profile: Profile) -> list[int]:
    """The ends of the range (-1, +1) where the profile is so low that it may go lower beyond."""
    points = profile.points
    lowest = predicted_minima(points)[1].min(initial=np.inf) ** 2
    return [
        side
        for side, end in ((-1, 0), (1, -1))
        if points.values[end] <= lowest + RIVAL_GAP * points.noise[end]
    ]


def _widen(profile: Profile, search_range: SearchRange, sides: list[int]) -> bool:
    """Carry the scan on to the far end of each side, if it is not there yet."""
    reached, every = search_range.angles(profile.points.alphas)[:, 0], np.r_[_SCAN, _OUTER]
    every = np.unique(np.minimum(every, np.arctan(search_range.limit)))
    new = [side * angle for side in sides for angle in every[every > (side * reached).max() + 1e-9]]
    if new:
        profile.evaluate(search_range.alphas(np.sort(new)))
    return bool(new)


def refine_minimum(profile: Profile, search_range: SearchRange) -> None:
    """Branch and bound on the square root of the objective.

    Between two points the moments are nearly linear, which predicts the lowest value. The rest is
    noise like a Brownian bridge's, which bounds how much lower the truth can plausibly be.
    """
    roughness = ROUGHNESS / np.sqrt(profile.tau * (1 - profile.tau))
    for number in range(_ROUNDS):
        points = profile.points
        angles = search_range.angles(points.alphas)[:, 0]
        widths = np.diff(angles)
        noise = np.sqrt(np.minimum(points.noise[:-1], points.noise[1:]))
        shares, predicted, travel = predicted_minima(points)
        best = np.sqrt(points.values.min())
        promise = (best - predicted) / noise
        promise -= profile.effort.tolerance * np.maximum(best / noise - _CLEARLY_ABOVE_ZERO, 0)
        hope = promise + roughness * np.sqrt(widths)
        # A wide interval is also worth a look if it could hold a close rival.
        hope += (widths > _WIDE) * (np.sqrt((best / noise) ** 2 + RIVAL_GAP / 4) - best / noise)

        # An exact root leaves nothing to beat; what remains is to find rival basins.
        rounds_of_splits = 2 if best < _EXACT_ROOT * noise.min() else len(_SPLITS_PER_ROUND)
        most = _SPLITS_PER_ROUND[number] if number < rounds_of_splits else 0
        split = _largest(hope, _WORTH_A_SPLIT, most)
        polish = promise > _WORTH_A_JUMP
        if points.moments.shape[1] == 1:
            polish = _unsettled_roots(points, predicted < 1e-6 * noise, search_range.centre.item())
        jump = _largest(
            np.where(polish & (np.abs(shares - 0.5) < 0.5 - 1e-10), widths, 0),
            1e-12,
            _JUMPS_PER_ROUND,
        )

        # Split in thirds; but on a steep interval only the part near its lowest point can win.
        third = 1 / np.maximum(3, 1.5 * travel[split] / noise[split])
        middle = np.clip(shares[split], 1.5 * third, 1 - 1.5 * third)
        cuts = angles[split] + widths[split] * (middle + third * [[-0.5], [0.5]])
        alphas = points.alphas[:, 0]
        new = np.r_[
            search_range.alphas(cuts)[:, 0], alphas[jump] + shares[jump] * np.diff(alphas)[jump]
        ]
        new = np.array(sorted(set(new) - set(alphas)))
        if not len(new):
            return
        profile.evaluate(new[:, None])


def _unsettled_roots(points: Points, has_root: np.ndarray, centre: float) -> np.ndarray:
    """Of the intervals with a sign change, those to close in on.

    The root nearest the centre is the estimate, so it is pinned down. The others need only come low
    enough to be seen as rivals.
    """
    distances, relative = np.abs(points.alphas[:, 0] - centre), points.values / points.noise
    holds_centre = np.diff(np.sign(points.alphas[:, 0] - centre)) != 0
    nearest = np.where(holds_centre, 0, np.minimum(distances[:-1], distances[1:]))
    surely = np.maximum(distances[:-1], distances[1:])[has_root].min(initial=np.inf)
    is_low = np.minimum(relative[:-1], relative[1:]) < _LOW_ENOUGH
    return has_root & ((nearest <= surely) | ~is_low)


def _largest(scores: np.ndarray, floor: float, most: int) -> np.ndarray:
    order = np.argsort(-scores.round(13), kind="stable")[:most]
    return order[scores[order] > floor]


def predicted_minima(points: Points) -> tuple[np.ndarray, ...]:
    """For each interval, where a straight line between its moments comes lowest, how low, and how
    long that line is."""
    start, end = points.moments[:-1], points.moments[1:]
    matrices, step = (points.matrices[:-1] + points.matrices[1:]) / 2, end - start

    pushed_start, pushed_step = (np.einsum("apq,aq->ap", matrices, each) for each in (start, step))
    level = (start * pushed_start).sum(axis=1)
    cross = (step * pushed_start).sum(axis=1)
    curve = (step * pushed_step).sum(axis=1)
    shares = np.clip(-cross / np.maximum(curve, 1e-300), 0, 1)
    lowest = (start + shares[:, None] * step) * (pushed_start + shares[:, None] * pushed_step)
    # A differs between the ends, so the dip is measured from their own values.
    chord = (1 - shares) * np.sqrt(level) + shares * np.sqrt(np.abs(level + 2 * cross + curve))
    actual = (1 - shares) * np.sqrt(points.values[:-1]) + shares * np.sqrt(points.values[1:])
    depth = np.minimum(np.sqrt(np.abs(lowest.sum(axis=1))), chord) / np.maximum(chord, 1e-300)
    return shares, actual * depth, np.sqrt(np.abs(curve))


def _search_space(profile: Profile, search_range: SearchRange) -> None:
    """Evaluate `profile` on a scan of the whole range, and around its most promising points."""
    problem, effort = profile.problem, profile.effort
    if problem.pilot is problem:
        reach = np.arctan(min(_SCAN_UNITS, search_range.limit))
        profile.evaluate(search_range.alphas(reach * _unit_scan(problem.nendog, effort.side)))
        seen = profile.points
    else:
        rough = profile.on_pilot()
        _search_space(rough, search_range)
        profile.hints = seen = rough.points
    starts = _separate_minima(seen, search_range, effort.starts)
    for start in (*starts, _two_stage_start(profile, search_range)):
        _descend(profile, search_range, start)


def _unit_scan(dimensions: int, count: int) -> np.ndarray:
    """A full grid for two regressors, walked back and forth; Halton points for more."""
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
    problem, k = profile.problem, profile.problem.nexog
    root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(problem.design.cross)[k:, k:])).T
    gamma = problem.design.least_squares(problem.shifted_outcomes(search_range.centre))[k:]
    slopes = root @ problem.mean_first_stage[k:] @ search_range.axes
    reach = min(_SCAN_UNITS, search_range.limit)
    units = np.linalg.lstsq(slopes, root @ gamma, rcond=None)[0]
    return search_range.centre + search_range.axes @ np.clip(units, -reach, reach)


def _descend(profile: Profile, search_range: SearchRange, start: np.ndarray) -> None:
    """Pattern search on a shrinking stencil, with a Gauss-Newton step from the stencil's slopes.

    The stencil is laid out in standard errors, so it follows a long thin valley.
    """
    size = len(start)
    if size == 2 and profile.effort.diagonals:
        stencil = np.array([s for s in itertools.product((-1.0, 0, 1), repeat=2) if any(s)])
    else:
        stencil = np.vstack([np.eye(size), -np.eye(size)])

    def evaluate(units: np.ndarray) -> Points:
        return profile.evaluate(
            search_range.centre
            + np.clip(units, -search_range.limit, search_range.limit) @ search_range.axes.T
        )

    def position(point: Points) -> np.ndarray:
        return search_range.inverse_axes @ (point.alphas[0] - search_range.centre)

    here, errors = profile.evaluate(start[None]), _FIRST_ERROR * np.eye(size)
    for number, radius in enumerate(profile.effort.radii):
        units, steps = position(here), radius * stencil @ errors.T
        around = evaluate(units + steps)
        root = np.linalg.cholesky(here.matrices[0] / here.noise[0]).T
        slopes = root @ np.linalg.lstsq(steps, around.moments, rcond=None)[0].T
        _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
        reach = _REACH * (1 + np.linalg.norm(units))
        errors = directions.T / np.maximum(strengths, 1 / reach)
        newton = -np.linalg.lstsq(slopes, root @ here.moments[0], rcond=None)[0]
        newton *= min(1, _NEWTON_REACHES * reach / max(float(np.linalg.norm(newton)), 1e-300))
        for tried in (around, evaluate(units + np.outer(_NEWTON_SHARES, newton))):
            if tried.values.min() < here.values[0]:
                here = tried.take(np.argsort(tried.values)[:1])
        if number >= profile.effort.trial_rounds and _is_beaten(
            here, profile.points, search_range.axes @ errors * radius
        ):
            return


def _is_beaten(here: Points, known: Points, stencil_axes: np.ndarray) -> bool:
    """Whether this descent trails far behind an earlier one, or has run into its end point."""
    best = known.values.argmin()
    behind = (here.values[0] - known.values[best]) / here.noise[0]
    apart = np.linalg.norm(np.linalg.solve(stencil_axes, here.alphas[0] - known.alphas[best]))
    return bool(
        behind > _HOPELESS or (behind > 0 and apart < 0.5) or here.values[0] < 1e-16 * here.noise[0]
    )
