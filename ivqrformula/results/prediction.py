"""Fitted structural quantiles for the rows of a sample, or for new ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..formula.absorbed import Absorbed
from ..formula.specification import Specification
from ..inference.groups import Combination
from .record import Record, coefficients
from .tidy import tidy


class PredictionRows(NamedTuple):
    """The regressors [X D] of the complete rows, a mask of those rows, and the labels of all."""

    regressors: np.ndarray
    kept: np.ndarray
    labels: pd.Index
    absorbed: Absorbed | None

    def framed(self, values: pd.DataFrame, missing: bool) -> pd.DataFrame:
        """`values` under the rows' labels; with `missing`, beside NaN for the incomplete ones."""
        if not missing:
            return values.set_axis(self.labels[self.kept])
        spread = values.set_axis(np.flatnonzero(self.kept)).reindex(range(len(self.kept)))
        return spread.set_axis(self.labels)


def rows_to_predict(design: Specification, exog: Any, endog: Any, data: Any) -> PredictionRows:
    if exog is None and endog is None and data is None:
        regressors = np.hstack([design.exog.to_numpy(), design.endog.to_numpy()])
        return PredictionRows(regressors, design.kept, design.source.index, design.absorbed)
    return PredictionRows(*design.new_regressors(exog, endog, data))


def predicted(record: Record, rows: PredictionRows, level: float | None) -> pd.DataFrame:
    """The column `predictions`, and with a `level`, its `lower` and `upper` bounds."""
    combination = _fitted_values(record.design, rows)
    frame = pd.DataFrame({"predictions": record.values_of(combination)})
    if level is None:
        return frame
    values, errors = frame["predictions"].to_numpy(), record.errors_of(combination)
    return frame.join(tidy(values, errors, frame.index, record.clusters, level)[["lower", "upper"]])


def _fitted_values(design: Specification, rows: PredictionRows) -> Combination:
    if rows.absorbed is None:
        return coefficients(design).combined(rows.regressors)
    regressors = np.hstack([rows.absorbed.dummies.toarray(), rows.regressors])
    groups = rows.absorbed.groups
    return Combination(regressors - design.group_means[groups.codes], groups.dummies())
