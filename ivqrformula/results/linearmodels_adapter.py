"""Everything that rests on linearmodels' private names and constructors."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from linearmodels.iv.results import OLSResults
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from ..sampling.reference import CHI_SQUARE, Reference, TestStatistic
from ..sampling.schemes import Sampling
from ..solver.matrices import wald_statistic
from .hypotheses import WaldResults, wald_test
from .interop import coefficient_table

# The regressors span a constant if they fit a column of ones this closely. It allows for rounding.
_CONSTANT_TOLERANCE = 1e-8


def result_fields(
    params: pd.Series,
    cov_type: str,
    config: dict[str, Any],
    method: str,
    index: pd.Index,
) -> dict[str, Any]:
    """What `OLSResults` is built from, without the covariance or any least-squares statistic."""
    return {
        "params": params,
        "vars": params.index.tolist(),
        "cov_type": cov_type,
        "cov_config": config,
        "debiased": config.get("debiased", False),
        "method": method,
        "original_index": index,
        **dict.fromkeys(["cov", "eps", "weps", "fitted", "fstat", "cov_estimator"]),
        **dict.fromkeys(["r2", "residual_ss", "total_ss", "s2"], np.nan),
    }


def cluster_config(sampling: Sampling) -> dict[str, Any]:
    """The clusters, as linearmodels keeps them in `cov_config`."""
    codes = [way.codes for way in sampling.ways]
    if sampling.description:
        return {"kernel": sampling.description}
    return {"clusters": np.column_stack(codes).squeeze()} if codes else {}


def regression_results(
    outcome: pd.Series,
    regressors: pd.DataFrame,
    weights: np.ndarray,
    params: np.ndarray,
    cov: np.ndarray,
    config: dict[str, Any],
    reference: Reference,
) -> OLSResults:
    """A weighted regression that is already computed, as linearmodels' own result."""
    model = _CheckedOLS(outcome, regressors, None, None, weights=weights)
    model.reference = reference
    fields = model.fields(params[:, None], cov, {"debiased": False, **config})
    if reference == CHI_SQUARE:
        return OLSResults(fields, model)
    return _SmallSampleOLS(fields, model, reference)


class _SmallSampleOLS(WaldResults):
    """maketables knows linearmodels' results by their module, so this one describes itself."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return coefficient_table(self._estimates())

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.model.dependent.cols[0])

    def __maketables_stat__(self, key: str) -> Any:
        return {"N": self.nobs, "r2": self.rsquared, "se_type": self.cov_type}.get(key)


class _CheckedOLS(IV2SLS):
    """A linearmodels regression whose rank is known, and whose numbers are already computed.

    Its own rank check and normal equations fail on columns of very different scales.
    """

    reference: Reference

    def _validate_inputs(self) -> None:
        scale = np.abs(self._x).max(axis=0)
        fitted = (
            self._x / scale @ np.linalg.lstsq(self._x / scale, np.ones(len(self._x)), rcond=None)[0]
        )
        self._has_constant = bool(np.abs(fitted - 1).max() < _CONSTANT_TOLERANCE)

    def _f_statistic(
        self, params: np.ndarray, cov: np.ndarray, debiased: bool
    ) -> WaldTestStatistic:
        slopes = np.flatnonzero(np.ptp(self._x, axis=0) > 0)
        stat = wald_statistic(params[slopes, 0], cov[np.ix_(slopes, slopes)])
        null = "All parameters ex. constant are zero"
        if not self.reference.can_test(len(slopes)):
            return InvalidTestStatistic("There are too few clusters.", name="Model F-statistic")
        test = TestStatistic(stat, len(slopes), self.reference)
        return wald_test(test, null, "Model F-statistic")

    def fields(self, params: np.ndarray, cov: np.ndarray, config: dict[str, Any]) -> dict[str, Any]:
        s2 = np.mean(self.wresids(params) ** 2)
        estimator: Any = SimpleNamespace(cov=cov, debiased=False, s2=s2, config=config)
        cov_type = (
            "clustered" if "clusters" in config else "kernel" if "kernel" in config else "robust"
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # R² of a d that is constant here.
            values = self._post_estimation(params, estimator, cov_type)
        return {**values, "method": "OLS"}
