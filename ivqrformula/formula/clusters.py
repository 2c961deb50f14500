"""Read the user's `clusters` as a sampling scheme."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, OptionError
from ..sampling.clustered import Clustered
from ..sampling.independent import INDEPENDENT
from ..sampling.scheme import Sampling
from ..sampling.two_way import TwoWay
from .columns import group_codes
from .data import as_pandas, carries_index
from .specification import Specification


def read_sampling(spec: Specification, given: Any) -> Sampling:
    if given is None:
        return INDEPENDENT
    ways = [_one_way(spec, way) for way in _ways(given, len(spec.index))]
    return ways[0] if len(ways) == 1 else TwoWay(*ways).simplified()


def _one_way(spec: Specification, way: Any) -> Clustered:
    """`a^b` has a cluster for each pair."""
    parts = spec.source.data.interacted(way) if isinstance(way, str) else [way]
    codes, *others = (group_codes(spec.per_row(part, "clusters"), "clusters") for part in parts)
    for other in others:
        pairs = np.where((codes < 0) | (other < 0), np.nan, codes * (other.max() + 1) + other)
        codes = pd.factorize(pairs)[0]
    if missing := int((codes < 0).sum()):
        raise DataError(f"clusters is missing in {missing:,} of the rows used. Drop those rows.")
    if codes.max() == 0:
        raise DataError("All rows are in one cluster. Cluster on something that varies.")
    return Clustered(codes)


def _ways(clusters: Any, nobs: int) -> list[Any]:
    """One or two ways of clustering: names, arrays, or the columns of a frame."""
    frame, ways = as_pandas(clusters), [clusters]
    if isinstance(frame, pd.DataFrame):
        ways = [each if carries_index(clusters) else each.array for _, each in frame.items()]
    elif isinstance(clusters, np.ndarray) and clusters.ndim == 2:
        ways = list(clusters.T)
    elif (
        isinstance(clusters, list | tuple)
        and 0 < len(clusters) < nobs
        and all(isinstance(each, str) or np.ndim(as_pandas(each)) == 1 for each in clusters)
    ):
        ways = list(clusters)
    if len(ways) not in (1, 2):
        raise OptionError(
            f"clusters has length {len(ways)}. Give one or two ways, or a value for each row."
        )
    return ways
