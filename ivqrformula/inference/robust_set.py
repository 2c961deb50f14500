"""The weak-instrument-robust confidence set (Chernozhukov and Hansen 2008)."""

from __future__ import annotations

import numpy as np

from ..estimation.problem import Problem
from ..estimation.search import NEAR, is_mirage, search

_FAR = np.arctan([40, 100, 1e3, 1e5])  # The last stands for infinity.
_ROUNDS = 5


class RobustProfile:
    """The robust Wald statistic over the whole line, which one or more levels can be cut from."""

    def __init__(
        self, problem: Problem, tau: float, clusters: np.ndarray | None, seen: np.ndarray
    ) -> None:
        self.profile, self.ruler = search(problem, tau, "robust", clusters)
        angles = np.r_[-_FAR, np.linspace(-1.52, 1.52, 14), _FAR]
        self._add(np.r_[self.ruler.alphas(angles)[:, 0], seen])

    def accepted(self, critical: float) -> list[tuple[float, float]]:
        """The intervals on which the statistic is at most `critical`."""
        self._uncover(critical)
        self._sharpen(critical)
        points, profile = self.profile.points, self.profile
        alphas, inside = points.alphas[:, 0], points.values <= critical
        changes = np.flatnonzero(np.diff(np.r_[False, inside, False]))
        far = self.ruler.distances(points.alphas) > NEAR
        intervals = []
        for first, last in zip(changes[::2], changes[1::2] - 1, strict=True):
            probes = dict.fromkeys(np.linspace(first, last, 6).astype(int))
            if far[[first, last]].any() and all(is_mirage(profile, at) for at in probes):
                continue
            low = alphas[first] if first > 0 else -np.inf
            high = alphas[last] if last < len(alphas) - 1 else np.inf
            intervals.append((float(low), float(high)))
        return intervals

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
            risky = np.flatnonzero((safety < 1.5) & (widths > 1e-3))
            risky = risky[np.argsort(-widths[risky].round(9), kind="stable")[:150]]
            if not self._add(self.ruler.alphas(angles[risky] + widths[risky] / 2)[:, 0]):
                return

    def _sharpen(self, critical: float) -> None:
        """Close in on each crossing by secant steps, with a halving whenever they stall."""
        for number in range(40):
            points = self.profile.points
            alphas, height = points.alphas[:, 0], np.sqrt(points.values) - np.sqrt(critical)
            angles = self.ruler.angles(points.alphas)[:, 0]
            at = np.flatnonzero((height[:-1] <= 0) != (height[1:] <= 0))
            inner = np.minimum(height[at], height[at + 1])
            at = at[(inner < -1e-4) & (np.diff(angles)[at] > 1e-9)]
            # Aiming just inside makes the accepted end of the bracket the one that converges.
            share = (height[at] + 5e-5) / (height[at] - height[at + 1])
            secant = alphas[at] + np.clip(share, 1e-4, 1 - 1e-4) * np.diff(alphas)[at]
            halved = self.ruler.alphas((angles[at] + angles[at + 1]) / 2)[:, 0]
            if not self._add(halved if number % 3 == 2 else secant):
                return
