"""The reference distribution of a Wald or score statistic: chi-square, or Hotelling's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ..errors import EstimationError

# With more clusters for each restriction, a standard error's own noise is under 5% of it.
MANY_CLUSTERS = 200


@dataclass(frozen=True)
class Reference:
    """The distribution of a statistic of `df` restrictions under the null.

    Without `clusters` the covariance is taken as known, and the distribution is chi-square. With G
    clusters it is Hotelling's, G df / (G - df) times F(df, G - df), as for the sample covariance
    of G independent sums (Hansen 2007).
    """

    clusters: int | None = None
    is_unbiased: bool = False  # Whether the covariance has the factor G / (G - 1).

    def can_test(self, df: int) -> bool:
        return self.clusters is None or self.clusters > df

    def require(self, df: int) -> None:
        if not self.can_test(df):
            raise EstimationError(
                f"A clustered test of {df} restrictions needs more than {df} clusters. Use finer "
                "clusters, or test fewer restrictions."
            )

    def critical_value(self, level: float, df: int) -> float:
        if self.clusters is None:
            return float(chdtri(df, 1 - level))
        self.require(df)
        spare = self.clusters - df
        return float(fdtri(df, spare, level) * df * self._divisor / spare)

    def pvalue(self, stat: Any, df: int) -> Any:
        printed, spare = self.as_printed(stat, df)
        return chdtrc(df, stat) if spare is None else fdtrc(df, spare, printed)

    def as_printed(self, stat: float, df: int) -> tuple[float, int | None]:
        """The statistic as a chi-square, or as an F with its denominator's degrees of freedom."""
        if self.clusters is None:
            return stat, None
        self.require(df)
        spare = self.clusters - df
        return stat * spare / (df * self._divisor), spare

    def deviance(self, stats: np.ndarray) -> np.ndarray:
        """Minus twice the log density of the moments: S for a normal, G log(1 + S / G) for a t."""
        return stats if self.clusters is None else self.clusters * np.log1p(stats / self._divisor)

    def excess(self, stats: np.ndarray, least: float) -> np.ndarray:
        """How far statistics are above their `least` value, on a scale that does not depend on it.

        With clusters it is (S - least) / (1 + least / G), as in Rao's test for additional
        information between two nested T² statistics.
        """
        return (stats - least) / (1 if self.clusters is None else 1 + least / self._divisor)

    def variance_quantiles(self, levels: np.ndarray, df: int) -> np.ndarray:
        """Quantiles of the estimated variance over the true one: chi2(G - df) / G."""
        if self.clusters is None:
            return np.ones(len(levels))
        return chdtri(self.clusters - df, 1 - levels) / self._divisor

    def standard_error_draws(
        self, root: np.ndarray, size: int, reps: int, rng: np.random.Generator
    ) -> np.ndarray | float:
        """Draws of estimated standard errors over the true ones, for blocks of `size` estimates.

        `root` is a root of the estimates' correlation matrix. The squares are a Wishart diagonal.
        """
        self.require(size)
        if self.clusters is None or self.clusters > MANY_CLUSTERS * size:
            return 1.0
        firsts = root if size == 1 else np.linalg.qr(root[:, ::size], mode="r")
        squares = sum(
            (rng.standard_normal((reps, len(firsts))) @ firsts) ** 2
            for _ in range(self.clusters - size)
        )
        return np.repeat(np.sqrt(squares / self._divisor) + 1e-300, size, axis=1)

    @property
    def _divisor(self) -> int:
        assert self.clusters is not None
        return self.clusters - self.is_unbiased


CHI_SQUARE = Reference()


def most_cautious(references: list[Reference]) -> Reference:
    """That of the fit with the fewest clusters, for a test that spans several fits."""
    return min(references, key=lambda each: each.clusters or 0)


class TestStatistic(NamedTuple):
    """A Wald or score statistic, with its reference distribution."""

    value: float
    df: int
    reference: Reference = CHI_SQUARE

    @property
    def pvalue(self) -> float:
        return float(self.reference.pvalue(self.value, self.df))

    @property
    def printed(self) -> float:
        return self.reference.as_printed(self.value, self.df)[0]

    @property
    def denominator_df(self) -> int | None:
        return self.reference.as_printed(self.value, self.df)[1]

    @property
    def per_restriction(self) -> float:
        """The statistic in its F form."""
        return self.printed if self.denominator_df else self.value / self.df

    def at_critical_value(self, level: float) -> TestStatistic:
        """The statistic that would just reject."""
        return self._replace(value=self.reference.critical_value(level, self.df))

    @property
    def distribution(self) -> str:
        spare = self.denominator_df
        return f"F({self.df},{spare})" if spare else f"chi2({self.df})"
