"""The search for several endogenous regressors: scan a box, then descend from its best basins."""

from __future__ import annotations

import itertools

import numpy as np

from .profile import Points, Profile
from .search_range import SearchRange

_SCAN_UNITS = 6  # Further out, y - D alpha is all D and the profile hardly changes.
_NEIGHBOURS = 0.3  # One and a half steps of the scan, as an angle: closer points share a basin.
_FIRST_ERROR = 0.05  # A standard error in a typical sample, until the stencil has measured one.
_REACH, _NEWTON_REACHES = 0.25, 4  # Weak instruments would send a step far; these hold it back.
_NEWTON_SHARES = (0.4, 1)  # On a jagged profile the full step often overshoots.
_HOPELESS = 6  # In Wald units: three times the gap at which a basin counts as a rival.


def search_space(profile: Profile, search_range: SearchRange) -> None:
    """Evaluate `profile` on a scan of the whole range, and around its most promising points."""
    problem, effort = profile.problem, profile.effort
    if problem.pilot is problem:
        reach = np.arctan(min(_SCAN_UNITS, search_range.limit))
        profile.evaluate(search_range.alphas(reach * _unit_scan(problem.nendog, effort.side)))
        seen = profile.points
    else:
        rough = profile.on_pilot()
        search_space(rough, search_range)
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
