"""One of linearmodels' results as a column of a table, with its own errors and p-values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..formula.specification import constant_column
from ..report.columns import Column
from ..report.snapshot import ModelFacts


def least_squares_column(result: Any, name: str, first_stage: bool) -> Column:
    model = result.model
    endog, instruments = list(map(str, model.endog.cols)), list(map(str, model.instruments.cols))
    labels = np.reshape(result.cov_config.get("clusters", []), (result.nobs, -1))
    constant = constant_column(model.exog.pandas)
    facts = ModelFacts(
        formula=model.formula,
        outcome=str(model.dependent.cols[0]),
        controls=list(map(str, model.exog.cols)),
        constant=None if constant is None else str(constant),
        endog=endog,
        instruments=instruments,
        terms={},
        absorbed={},
        nobs=result.nobs,
        df_model=result.df_model,
        is_weighted=False,
        cluster_counts=tuple(len(np.unique(each)) for each in labels.T),
        ncensored=0,
    )
    stages = result.first_stage.individual if endog and first_stage else {}
    return Column(
        name=name,
        estimator=str(result.method).removeprefix("IV-"),
        model=facts,
        cov_type=result.cov_type,
        informative=result.nobs,
        strength=_first_stage_f(result) if len(endog) == 1 else np.nan,
        estimates=_frame(result),
        first_stages={str(key): _frame(each) for key, each in stages.items()},
    )


def _first_stage_f(result: Any) -> float:
    """linearmodels divides its statistic by the number of instruments only if it calls it an F."""
    stat, reference = result.first_stage.diagnostics.iloc[0][["f.stat", "f.dist"]]
    return float(stat if reference.startswith("F") else stat / len(result.model.instruments.cols))


def _frame(result: Any) -> pd.DataFrame:
    columns = {"estimate": result.params, "std_error": result.std_errors, "pvalue": result.pvalues}
    return pd.DataFrame(columns).rename(index=str)
