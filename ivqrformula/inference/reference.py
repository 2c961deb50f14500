"""The distribution that a Wald statistic is compared with.

It is chi-square, except with G clusters. Their sandwich is the sample covariance of G sums, so the
statistic follows Hotelling's law: G q / (G - q) times F(q, G - q). At 50 clusters chi-square
intervals would cover two points too little.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ..errors import EstimationError
from ..estimation.clusters import cluster_count


def spare_clusters(clusters: np.ndarray, df: int) -> int:
    spare = cluster_count(clusters) - df
    if spare < 1:
        raise EstimationError(
            f"A clustered test of {df} restrictions needs more than {df} clusters. Use finer ones."
        )
    return spare


def critical_value(level: float, df: int, clusters: np.ndarray | None) -> float:
    if clusters is None:
        return float(chdtri(df, 1 - level))
    spare = spare_clusters(clusters, df)
    return float(fdtri(df, spare, level) * df * (spare + df) / spare)


def single_pvalues(squared_t: Any, clusters: np.ndarray | None) -> Any:
    if clusters is None:
        return chdtrc(1, squared_t)
    spare = spare_clusters(clusters, 1)
    return fdtrc(1, spare, squared_t * spare / (spare + 1))
