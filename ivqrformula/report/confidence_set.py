"""A confidence set that is a union of intervals."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from ..errors import number

_GAP_THAT_MATTERS = 0.15  # As a share of the distance between the outermost finite ends.


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of one coefficient that a test does not reject. Supports ``value in set``.

    Attributes
    ----------
    intervals : list of (low, high)
        Disjoint and increasing. An end can be infinite, and the list can be empty.
    level : float
    statistic : {"score", "conditional", "wald"}
        The test that it inverts.
    assumption : str
        What it takes for granted about other endogenous regressors, or leaves uncorrected.
    """

    intervals: list[tuple[float, float]]
    level: float
    statistic: str = "score"
    assumption: str = ""

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected: evidence against the over-identifying restrictions."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether the data rule out effects of any size."""
        return all(math.isfinite(high - low) for low, high in self.intervals)

    @property
    def hull(self) -> tuple[float, float]:
        """The smallest interval that holds the set; NaNs if it is empty."""
        if self.is_empty:
            return math.nan, math.nan
        return self.intervals[0][0], self.intervals[-1][1]

    def __str__(self) -> str:
        return f"{self._values()} ({self.statistic.replace('wald', 'Wald')} test)"

    def _values(self) -> str:
        """The hull, and the gaps in it that matter. A jagged statistic leaves many small ones."""
        if self.is_empty:
            return "empty"
        low, high = self.hull
        left = "(" if math.isinf(low) else "["
        right = ")" if math.isinf(high) else "]"
        text = f"{left}{number(low)}, {number(high)}{right}"
        finite = [end for interval in self.intervals for end in interval if math.isfinite(end)]
        gaps = [
            f"({number(start)}, {number(end)})"
            for (_, start), (end, _) in itertools.pairwise(self.intervals)
            if end - start > _GAP_THAT_MATTERS * (finite[-1] - finite[0])
        ]
        text = f"{text} except {' and '.join(gaps)}" if gaps else text
        if len(self.intervals) > len(gaps) + 1:
            return f"within {text} (the hull of {len(self.intervals)} intervals)"
        return text

    def __repr__(self) -> str:
        text = (
            f"{100 * self.level:g}% robust confidence set, {self.statistic} test: {self._values()}"
        )
        return f"{text}. {self.assumption}" if self.assumption else text
