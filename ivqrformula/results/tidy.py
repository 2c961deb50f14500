"""The tidy frame that tables, plots and the explorer draw from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import options
from ..formula.design import Design
from ..inference.reference import critical_value, single_pvalues
from ..inference.two_stage import two_stage_least_squares


def tidy(
    estimates: np.ndarray,
    errors: np.ndarray,
    labels: Sequence[object] | pd.Index,
    clusters: np.ndarray | None,
    level: float = 0.95,
) -> pd.DataFrame:
    """A row for each label: estimate, std_error, pvalue, lower and upper."""
    margin = np.sqrt(critical_value(options.fraction(level, "level"), 1, clusters)) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = single_pvalues((estimates / errors) ** 2, clusters)
    values = np.column_stack([estimates, errors, pvalues, estimates - margin, estimates + margin])
    return pd.DataFrame(values, labels, ["estimate", "std_error", "pvalue", "lower", "upper"])


def mean_second_stage(design: Design, clusters: np.ndarray | None) -> pd.DataFrame:
    """The tidy frame of 2SLS, with linearmodels' normal p-values."""
    params, influence = two_stage_least_squares(design.problem)
    return tidy(params, np.sqrt(np.diag(influence.cov(clusters))), design.param_names, None)
