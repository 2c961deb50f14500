"""Fitted structural quantiles for the rows of a sample, or for new ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..formula.absorbed import Absorbed
from ..formula.design import Design
from .effects import reported, with_effects
from .record import Record
from .tidy import tidy


class Rows(NamedTuple):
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


def rows_to_predict(design: Design, exog: Any, endog: Any, data: Any) -> Rows:
    if exog is None and endog is None and data is None:
        regressors = np.hstack([design.exog.to_numpy(), design.endog.to_numpy()])
        return Rows(regressors, design.kept, design.source.index, design.absorbed)
    return Rows(*design.new_regressors(exog, endog, data))


def predicted(record: Record, rows: Rows, level: float | None) -> pd.DataFrame:
    """The column `predictions`, and with a `level`, its `lower` and `upper` bounds."""
    regressors, errors = rows.regressors, None
    if rows.absorbed is not None:
        values, errors = with_effects(record, regressors, rows.absorbed)
    elif regressors.shape[1] > len(record.params):  # They hold the dummies of an absorbed C(firm).
        params, cov = reported(record)
        values = regressors @ params.to_numpy()
        if level is not None:  # The errors cost the square of the dummies in every row.
            errors = np.sqrt(np.maximum(np.einsum("nk,nk->n", regressors @ cov, regressors), 0))
    else:
        values = regressors @ record.params
    frame = pd.DataFrame({"predictions": values})
    if level is None:
        return frame
    errors = record.errors_of(regressors) if errors is None else errors
    bounds = tidy(values, errors, frame.index, record.clusters, level)
    return frame.join(bounds[["lower", "upper"]])
