"""The types of what users pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class OtherFrame(Protocol):
    """A Polars frame or an Arrow table, named without importing either."""

    @property
    def schema(self) -> object: ...


Frame: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, ArrayLike] | np.ndarray
Columns: TypeAlias = pd.DataFrame | pd.Series | OtherFrame | ArrayLike
PerRow: TypeAlias = str | pd.Series | pd.DataFrame | ArrayLike  # A name, or a value for each row.
Censored: TypeAlias = Sequence[float | PerRow | None] | None  # The lower and the upper bound.
Names: TypeAlias = str | Sequence[str]
Grid: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame
Seed: TypeAlias = int | np.random.Generator | None
Context: TypeAlias = Mapping[str, Any]

Method = Literal["inverse", "smoothed"]
WeightingName = Literal["robust", "iid", "identity"]
CovType = Literal["robust", "clustered", "bootstrap", "heteroskedastic", "hccm", "one-way"]
CovDensity = Literal["window", "kernel"]
BootstrapErrors = Literal["iqr", "sd"]
ProjectInstruments: TypeAlias = bool | Literal["jackknife", "row-jackknife"] | None
Bandwidth: TypeAlias = float | Literal["plug-in"] | None
BiasCorrection: TypeAlias = Literal["split-panel"] | None
Statistic = Literal["score", "wald"]
RobustStatistic = Literal["score", "conditional", "wald"]
DensityName = Literal["window", "kernel", "sparsity"]
FirstStageHypothesis = Literal["irrelevant", "constant"]
ProcessHypothesis = Literal["no_effect", "constant", "dominance", "exogeneity"]
