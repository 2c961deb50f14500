"""The values of alpha that a weak-instrument-robust test does not reject."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimation.profile import Profile
from ..estimation.search import NEAR, is_mirage
from ..estimation.search_line import predicted_minima
from ..estimation.search_range import SearchRange
from ..estimation.wald_profile import WaldProfile
from .score import INFINITY, ScoreProfile

_FAR = np.arctan([40, 100, 1e3, INFINITY])
_ACROSS = np.linspace(-1.52, 1.52, 14)  # Fills the line where the search saw no need to look.
_MOST_SPLITS, _FINEST_SPLIT = 150, 1e-3  # Bound the hunt for slivers and gaps.
_SAFE = 1.5  # An interval hides a crossing with chance about exp(-2 * safety).
_MOST_STEPS = 40


class RobustSet(NamedTuple):
    """A robust confidence set, and the curve that it was cut from."""

    intervals: list[tuple[float, float]]
    alphas: np.ndarray
    values: np.ndarray
    critical: np.ndarray  # At each alpha.


def cut(alphas: np.ndarray, values: np.ndarray, critical: np.ndarray) -> RobustSet:
    """The set from a curve whose first and last points stand for infinity.

    Between two points the root of the statistic is taken to be straight.
    """
    heights = np.sqrt(values) - np.sqrt(critical)
    at = np.flatnonzero((heights[:-1] <= 0) != (heights[1:] <= 0))
    crossings = alphas[at] + heights[at] / (heights[at] - heights[at + 1]) * np.diff(alphas)[at]
    ends = [-np.inf] * int(heights[0] <= 0) + crossings.tolist() + [np.inf] * int(heights[-1] <= 0)
    return RobustSet(list(zip(ends[::2], ends[1::2], strict=True)), alphas, values, critical)


class Care(NamedTuple):
    """How closely a curve is traced. The last three are shares of the set's width."""

    rounds: int  # Of the hunt for slivers and gaps.
    seeks_dips: bool
    sliver: float
    inner_ends: float
    outer_ends: float


_WALD = Care(5, False, 0, 0, 0)  # Its search has already found the dips.
_SCORE = Care(8, True, 0.03, 5e-3, 1e-4)  # It jumps, so it has no exact root to close in on.


def span_line(profile: Profile, search_range: SearchRange, estimate: np.ndarray) -> None:
    """Extend a search's profile to the whole line."""
    profile.add(np.r_[search_range.alphas(np.r_[-_FAR, _ACROSS, _FAR])[:, 0], estimate])


class RobustCurve:
    """A statistic over the whole line, which a confidence set is cut from."""

    def __init__(self, profile: Profile, search_range: SearchRange) -> None:
        self.profile, self.search_range = profile, search_range
        self._care = _SCORE if isinstance(profile, ScoreProfile) else _WALD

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
        is_far = self.search_range.distances(profile.points.alphas[[first, last]]).max() > NEAR
        probes = set(np.linspace(first, last, 6).astype(int))
        return bool(is_far) and all(is_mirage(profile, at) for at in probes)

    def _uncover(self, critical: float) -> None:
        """Halve the intervals in which noise could hide a crossing of the critical value."""
        roughness = 0.5 / np.sqrt(self.profile.tau * (1 - self.profile.tau))
        for _ in range(self._care.rounds):
            points = self.profile.points
            angles = self.search_range.angles(points.alphas)[:, 0]
            height = np.sqrt(points.values) - np.sqrt(critical)
            widths = np.diff(angles)
            # Minus the log chance that a Brownian bridge between the two heights touches zero.
            safety = height[:-1] * height[1:] / (roughness**2 * widths + 1e-300)
            finest = max(_FINEST_SPLIT, self._care.sliver * self._width(height))
            risky = np.flatnonzero((safety < _SAFE) & (widths > finest))
            risky = risky[np.argsort(-widths[risky].round(9), kind="stable")[:_MOST_SPLITS]]
            halves = self.search_range.alphas(angles[risky] + widths[risky] / 2)[:, 0]
            if not self.profile.add(
                np.r_[halves, self._dips(critical)] if self._care.seeks_dips else halves
            ):
                return

    def _width(self, height: np.ndarray) -> float:
        """The angle that the accepted points span so far; at most one, for an unbounded set."""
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

    def _sharpen(self, critical: float) -> None:
        """Close in on each crossing by secant steps, with a halving whenever they stall."""
        for number in range(_MOST_STEPS):
            points = self.profile.points
            alphas, height = points.alphas[:, 0], np.sqrt(points.values) - np.sqrt(critical)
            angles = self.search_range.angles(points.alphas)[:, 0]
            at = np.flatnonzero((height[:-1] <= 0) != (height[1:] <= 0))
            inner = np.minimum(height[at], height[at + 1])
            is_outer = np.isin(at, [*at[:1], *at[-1:]])
            shares = np.where(is_outer, self._care.outer_ends, self._care.inner_ends)
            finest = 1e-9 + shares * self._width(height)
            at = at[(inner < -1e-4) & (np.diff(angles)[at] > finest)]
            # Aiming just inside makes the accepted end of the bracket the one that converges.
            share = (height[at] + 5e-5) / (height[at] - height[at + 1])
            secant = alphas[at] + np.clip(share, 1e-4, 1 - 1e-4) * np.diff(alphas)[at]
            halved = self.search_range.alphas((angles[at] + angles[at + 1]) / 2)[:, 0]
            if not self.profile.add(halved if number % 3 == 2 else secant):
                return
