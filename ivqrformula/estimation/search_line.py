"""The global search for one endogenous regressor: scan, then split the intervals that could win."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from .profile import Points, Profile
from .search_range import SearchRange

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


def search_line(profile: Profile, search_range: SearchRange) -> None:
    """Evaluate `profile` wherever its global minimum could be."""
    problem, angles = profile.problem, _SCAN[:: profile.effort.thinning]
    if problem.pilot is not problem:
        rough = profile.on_pilot()
        search_line(rough, search_range)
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


def best_point(points: Points, centre: np.ndarray | None = None) -> int:
    """The minimiser. Exact zeros tie, and the one nearest `centre` wins."""
    zeros = np.flatnonzero(points.values < 1e-14 * points.noise)
    if centre is None or len(zeros) < 2:
        return int(points.values.argmin())
    return int(zeros[np.abs(points.alphas[zeros] - centre).sum(axis=1).argmin()])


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
