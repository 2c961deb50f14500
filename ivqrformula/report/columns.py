"""One column of a table for a paper: a fit of ours, or one of linearmodels'."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..notes import Note
from .confidence_set import ConfidenceSet
from .snapshot import ModelFacts, Snapshot, StageSnapshot


class Column(NamedTuple):
    name: str  # The user's.
    estimator: str  # "2SLS", or "tau = 0.5".
    model: ModelFacts
    cov_type: str
    informative: int
    strength: float
    estimates: pd.DataFrame  # With estimate, std_error and pvalue.
    first_stages: Mapping[str, pd.DataFrame]  # The same, for each endogenous regressor.
    is_quantile: bool = False
    notes: Sequence[Note] = ()
    stage: StageSnapshot | None = None
    robust_set: ConfidenceSet | None = None

    @property
    def title(self) -> str:
        return f"{self.name}, {self.estimator}" if self.name else self.estimator

    @property
    def controls(self) -> list[str]:
        return [name for name in self.model.controls if name != self.model.constant]


def column_of(fit: Snapshot, name: str = "") -> Column:
    is_quantile, stage = not np.isnan(fit.tau), fit.first_stage
    return Column(
        name=name,
        estimator=f"tau = {fit.tau:g}" if is_quantile else fit.estimator,
        model=fit.model,
        cov_type=fit.cov_type,
        informative=fit.informative,
        strength=fit.strength,
        estimates=fit.estimates.frame(),
        first_stages={key: each.frame() for key, each in stage.equations.items()} if stage else {},
        is_quantile=is_quantile,
        notes=[*fit.notes, *(stage.notes if stage and is_quantile else ())],
        stage=stage,
        robust_set=fit.robust_set,
    )
