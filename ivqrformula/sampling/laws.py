"""The distribution that a Wald statistic is compared with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ..errors import EstimationError

MANY_CLUSTERS = 200  # With more, the noise in the standard errors is too small to matter.


class Law(ABC):
    """The law of a statistic of `df` restrictions."""

    @abstractmethod
    def critical_value(self, level: float, df: int) -> float: ...

    @abstractmethod
    def pvalue(self, stat: Any, df: int) -> Any: ...

    @abstractmethod
    def can_test(self, df: int) -> bool: ...

    @abstractmethod
    def as_printed(self, stat: float, df: int) -> tuple[float, int | None]:
        """The statistic as a chi-square, or as an F with its denominator's degrees of freedom."""

    @abstractmethod
    def error_draws(
        self, root: np.ndarray, size: int, reps: int, rng: np.random.Generator
    ) -> np.ndarray | float:
        """Draws of estimated errors over true ones, for blocks of `size` correlated values."""

    @abstractmethod
    def excess(self, stats: np.ndarray, least: float) -> np.ndarray:
        """How far statistics are above their `least` value, on a scale that is free of it."""

    @abstractmethod
    def variance_quantiles(self, levels: np.ndarray, df: int) -> np.ndarray:
        """Those of the estimated variance over the true one, in a test of `df` restrictions."""

    @abstractmethod
    def deviance(self, stats: np.ndarray) -> np.ndarray:
        """Minus twice the log density of moments with these statistics, up to a constant."""

    def require(self, df: int) -> None:
        if not self.can_test(df):
            raise EstimationError(
                f"A clustered test of {df} restrictions needs more than {df} clusters. Use finer "
                "ones."
            )


@dataclass(frozen=True)
class ChiSquare(Law):
    """For a variance that is as good as known."""

    def critical_value(self, level: float, df: int) -> float:
        return float(chdtri(df, 1 - level))

    def pvalue(self, stat: Any, df: int) -> Any:
        return chdtrc(df, stat)

    def can_test(self, df: int) -> bool:
        return True

    def as_printed(self, stat: float, df: int) -> tuple[float, None]:
        return stat, None

    def error_draws(
        self, root: np.ndarray, size: int, reps: int, rng: np.random.Generator
    ) -> float:
        return 1.0

    def excess(self, stats: np.ndarray, least: float) -> np.ndarray:
        return stats - least

    def variance_quantiles(self, levels: np.ndarray, df: int) -> np.ndarray:
        return np.ones(len(levels))

    def deviance(self, stats: np.ndarray) -> np.ndarray:
        return stats


@dataclass(frozen=True)
class Hotelling(Law):
    """G q / (G - q) times F(q, G - q), for the sample covariance of G clusters' sums."""

    count: int
    is_unbiased: bool = False  # Whether the covariance was multiplied by G / (G - 1).

    @property
    def divisor(self) -> int:
        return self.count - self.is_unbiased

    def deviance(self, stats: np.ndarray) -> np.ndarray:
        """That of a multivariate t distribution."""
        return self.count * np.log1p(stats / self.divisor)

    def critical_value(self, level: float, df: int) -> float:
        self.require(df)
        spare = self.count - df
        return float(fdtri(df, spare, level) * df * self.divisor / spare)

    def pvalue(self, stat: Any, df: int) -> Any:
        ratio, spare = self.as_printed(stat, df)
        return fdtrc(df, spare, ratio)

    def can_test(self, df: int) -> bool:
        return self.count > df

    def as_printed(self, stat: float, df: int) -> tuple[float, int]:
        self.require(df)
        spare = self.count - df
        return stat * spare / (df * self.divisor), spare

    def error_draws(
        self, root: np.ndarray, size: int, reps: int, rng: np.random.Generator
    ) -> np.ndarray | float:
        self.require(size)
        if self.count > MANY_CLUSTERS * size:
            return 1.0
        firsts = root if size == 1 else np.linalg.qr(root[:, ::size], mode="r")
        squares = sum(
            (rng.standard_normal((reps, len(firsts))) @ firsts) ** 2
            for _ in range(self.count - size)
        )
        return np.repeat(np.sqrt(squares / self.divisor) + 1e-300, size, axis=1)

    def excess(self, stats: np.ndarray, least: float) -> np.ndarray:
        """As in Rao's test for additional information, between two nested T² statistics."""
        return (stats - least) / (1 + least / self.divisor)

    def variance_quantiles(self, levels: np.ndarray, df: int) -> np.ndarray:
        return chdtri(self.count - df, 1 - levels) / self.divisor


CHI_SQUARE = ChiSquare()


class TestStatistic(NamedTuple):
    """A Wald or score statistic, with the law to judge it by."""

    value: float
    df: int
    law: Law = CHI_SQUARE

    @property
    def pvalue(self) -> float:
        return float(self.law.pvalue(self.value, self.df))

    @property
    def printed(self) -> float:
        return self.law.as_printed(self.value, self.df)[0]

    @property
    def denominator_df(self) -> int | None:
        return self.law.as_printed(self.value, self.df)[1]

    @property
    def per_restriction(self) -> float:
        return self.printed if self.denominator_df else self.value / self.df

    def at_critical_value(self, level: float) -> TestStatistic:
        """The statistic that would just reject."""
        return self._replace(value=self.law.critical_value(level, self.df))

    @property
    def distribution(self) -> str:
        spare = self.denominator_df
        return f"F({self.df},{spare})" if spare else f"chi2({self.df})"
