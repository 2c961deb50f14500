"""The values of alpha that a weak-instrument-robust test does not reject."""

from __future__ import annotations

import numpy as np

from ..estimation.problem import Problem
from ..estimation.profile import Profile
from ..estimation.ruler import Ruler, make_ruler
from ..estimation.search import NEAR, is_mirage, minimise, search
from ..estimation.wald_profile import WaldProfile
from .score import ScoreProfile

_FAR = np.arctan([40, 100, 1e3, 1e5])  # The last stands for infinity.
_ACROSS = np.linspace(-1.52, 1.52, 14)  # Fills the line where the search saw no need to look.
_ROUNDS, _MOST_SPLITS, _FINEST_SPLIT = 5, 150, 1e-3  # Bound the hunt for slivers and gaps.
_SAFE = 1.5  # An interval hides a crossing with chance about exp(-2 * safety).
_MOST_STEPS = 40
_STEP_RESOLUTION = 1e-4  # Of the set's width. The score statistic jumps, so it has no exact root.


def searched_profile(
    problem: Problem, tau: float, clusters: np.ndarray | None, statistic: str
) -> tuple[Profile, Ruler]:
    """The statistic, evaluated wherever its minimum could be."""
    if statistic == "wald":
        return search(problem, tau, "robust", clusters)
    profile, ruler = ScoreProfile(problem, tau, clusters), make_ruler(problem, tau)
    minimise(profile, ruler)
    return profile, ruler


class RobustCurve:
    """A statistic over the whole line, which a confidence set is cut from."""

    def __init__(self, profile: Profile, ruler: Ruler, seen: np.ndarray) -> None:
        self.profile, self.ruler = profile, ruler
        self._add(np.r_[ruler.alphas(np.r_[-_FAR, _ACROSS, _FAR])[:, 0], seen])

    def accepted(self, critical: float) -> list[tuple[float, float]]:
        """The intervals on which the statistic is at most `critical`."""
        self._uncover(critical)
        self._sharpen(critical)
        alphas, inside = self.profile.points.alphas[:, 0], self.profile.points.values <= critical
        changes = np.flatnonzero(np.diff(np.r_[False, inside, False]))
        ends = np.r_[-np.inf, alphas[1:-1], np.inf]
        return [
            (float(ends[first]), float(ends[last]))
            for first, last in zip(changes[::2], changes[1::2] - 1, strict=True)
            if not self._is_mirage(first, last)
        ]

    def _is_mirage(self, first: int, last: int) -> bool:
        """Whether a far piece is there only because the Wald statistic sinks to zero."""
        profile = self.profile
        if not isinstance(profile, WaldProfile):
            return False
        is_far = self.ruler.distances(profile.points.alphas[[first, last]]).max() > NEAR
        probes = set(np.linspace(first, last, 6).astype(int))
        return bool(is_far) and all(is_mirage(profile, at) for at in probes)

    def _add(self, alphas: np.ndarray) -> bool:
        new = np.setdiff1d(alphas, self.profile.points.alphas[:, 0])
        if len(new):
            self.profile.evaluate(new[:, None])
        return bool(len(new))

    def _uncover(self, critical: float) -> None:
        """Halve the intervals in which noise could hide a crossing of the critical value."""
        roughness = 0.5 / np.sqrt(self.profile.tau * (1 - self.profile.tau))
        for _ in range(_ROUNDS):
            points = self.profile.points
            angles = self.ruler.angles(points.alphas)[:, 0]
            height, widths = np.sqrt(points.values) - np.sqrt(critical), np.diff(angles)
            # Minus the log chance that a Brownian bridge between the two heights touches zero.
            safety = height[:-1] * height[1:] / (roughness**2 * widths + 1e-300)
            risky = np.flatnonzero((safety < _SAFE) & (widths > _FINEST_SPLIT))
            risky = risky[np.argsort(-widths[risky].round(9), kind="stable")[:_MOST_SPLITS]]
            if not self._add(self.ruler.alphas(angles[risky] + widths[risky] / 2)[:, 0]):
                return

    def _sharpen(self, critical: float) -> None:
        """Close in on each crossing by secant steps, with a halving whenever they stall."""
        for number in range(_MOST_STEPS):
            points = self.profile.points
            alphas, height = points.alphas[:, 0], np.sqrt(points.values) - np.sqrt(critical)
            angles = self.ruler.angles(points.alphas)[:, 0]
            at = np.flatnonzero((height[:-1] <= 0) != (height[1:] <= 0))
            inner = np.minimum(height[at], height[at + 1])
            finest = 1e-9
            if len(at) and isinstance(self.profile, ScoreProfile):
                finest = max(finest, _STEP_RESOLUTION * min(np.ptp(angles[height <= 0]), 0.1))
            at = at[(inner < -1e-4) & (np.diff(angles)[at] > finest)]
            # Aiming just inside makes the accepted end of the bracket the one that converges.
            share = (height[at] + 5e-5) / (height[at] - height[at + 1])
            secant = alphas[at] + np.clip(share, 1e-4, 1 - 1e-4) * np.diff(alphas)[at]
            halved = self.ruler.alphas((angles[at] + angles[at + 1]) / 2)[:, 0]
            if not self._add(halved if number % 3 == 2 else secant):
                return
