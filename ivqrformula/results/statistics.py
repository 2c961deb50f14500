"""Test statistics, as linearmodels presents them."""

from __future__ import annotations

import numpy as np
from linearmodels.shared.hypotheses import WaldTestStatistic

from ..sampling.reference import TestStatistic


def wald_test(test: TestStatistic, null: str, name: str) -> WaldTestStatistic:
    return WaldTestStatistic(test.printed, null, test.df, test.denominator_df, name=name)


class SimulatedTestStatistic(WaldTestStatistic):
    """Has the `stat`, `pval`, `critical_values` and `null` of linearmodels' tests."""

    def __init__(self, stat: float, draws: np.ndarray, null: str, name: str) -> None:
        super().__init__(stat, null, 1, name=name)
        self._draws = draws
        self.df, self.dist = None, None  # type: ignore[assignment]
        self.dist_name = f"simulated, {len(draws):,} draws"

    @property
    def pval(self) -> float:
        """The share of draws at least as large, counting the statistic itself as one."""
        return float((1 + (self._draws >= self.stat).sum()) / (1 + len(self._draws)))

    @property
    def critical_values(self) -> dict[str, float]:
        """Critical values at 10%, 5% and 1%."""
        return {f"{size}%": float(np.quantile(self._draws, 1 - size / 100)) for size in (10, 5, 1)}
