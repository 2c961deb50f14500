"""Put the observations in time order, for HAC standard errors and the note on autocorrelation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv.covariance import KERNEL_LOOKUP, kernel_optimal_bandwidth

from ..errors import DataError, OptionError
from ..estimation.smoothed import two_stage_least_squares
from ..options import choice, count
from ..sampling.hac import HAC
from .data import counted, per_row
from .panel import has_time_index, has_unsorted_dates, looks_like_panel, period_numbers
from .specification import Specification

_ADVICE = "Name the variable that holds each observation's date, as in periods='date'."


def read_hac(spec: Specification, periods: Any, kernel: str, lags: int | None) -> HAC:
    """Newey and West's scheme for a time series, or Driscoll and Kraay's if periods repeat."""
    kernel = choice(str(kernel).lower(), "kernel", list(KERNEL_LOOKUP))
    times = _times(spec, periods)
    observed = len(np.unique(times))
    is_panel = observed < len(times)
    if lags is None:  # linearmodels' rules, for PanelOLS and for IV2SLS.
        lags = int(4 * (observed / 100) ** (2 / 9)) if is_panel else _plug_in(spec, times, kernel)
    elif count(lags, "lags", 0) >= observed:
        raise OptionError(f"lags must be below the number of periods, which is {observed:,}.")
    weights = KERNEL_LOOKUP[kernel](lags, int(times.max())) if lags else np.ones(1)
    method = "Driscoll-Kraay" if is_panel else "HAC"
    return HAC(times, weights, f"{method} ({kernel.title()} kernel, {counted(lags, 'lag')})")


def _index_periods(spec: Specification) -> pd.Series:
    """The time of each of the user's observations, from the index.

    As in linearmodels, a plain index means that the data are in time order, but here only if
    nothing suggests otherwise.
    """
    data, index = spec.source.data, spec.source.index
    if has_time_index(index):
        return pd.Series(index.get_level_values(-1))
    if index.nlevels > 1:
        cause = "the index is not clearly (unit, time)"
    elif spec.as_written.absorbed is not None or looks_like_panel(data):
        cause = "the data look like a panel"
    elif has_unsorted_dates(data):
        cause = "a column of dates is not in the order of the rows"
    elif index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique:
        return pd.Series(index)
    else:
        cause = "the index is neither dates nor rising whole numbers"
    raise DataError(f"The order of the observations in time is ambiguous: {cause}. {_ADVICE}")


def _times(spec: Specification, given: Any) -> np.ndarray:
    """Whole numbers from zero, which count the periods without observations too.

    Where they are known, the dropped observations help to tell how long one period is.
    """
    is_used = spec.kept
    if given is None:
        periods = _index_periods(spec)
    elif isinstance(given, str):
        periods = per_row(given, "periods", spec.source.data, None)
    else:
        periods, is_used = spec.per_row(given, "periods"), is_used[is_used]
    is_known = is_used | periods.notna().to_numpy()
    periods, is_used = periods[is_known], is_used[is_known]
    if missing := int(periods.isna().sum()):
        raise DataError(f"periods is missing for {counted(missing, 'observation')}. Drop them.")
    times = period_numbers(pd.Index(periods.infer_objects()))
    # One date off the calendar shortens the period, and then no two dates would be neighbours.
    steps = np.diff(np.unique(times))
    is_sparse = 2 * np.count_nonzero(steps == 1) < len(steps)
    times = times[is_used] - times[is_used].min()
    if len(np.unique(times)) < 3:
        raise DataError("HAC standard errors need at least three periods. Use clusters instead.")
    if is_sparse:
        raise DataError(
            "The periods are not evenly spaced, so a lag has no clear meaning. To count only the "
            "periods that occur, pass periods=t.rank(method='dense'), for your time variable t."
        )
    return times


def _plug_in(spec: Specification, times: np.ndarray, kernel: str) -> int:
    """Newey and West's (1994) number of lags, from the sum of the slopes' 2SLS scores."""
    written = spec.as_written
    problem = written.problem
    resids = two_stage_least_squares(problem)[1].scores
    unexplained = problem.net_endog - problem.design.matrix @ problem.mean_first_stage
    # linearmodels leaves out the intercept, but does not recognise it once it is weighted.
    constant = None if problem.design.is_weighted else written.constant_name
    slopes = written.exog.drop(columns=constant or [])
    regressors = np.hstack([slopes.to_numpy(), problem.endog - unexplained])
    scores = problem.weights * resids * (regressors.sum(axis=1) if regressors.size else 1)
    try:
        return kernel_optimal_bandwidth(np.bincount(times, scores).astype(float), kernel)
    except (ValueError, OverflowError):
        raise OptionError(
            "The number of lags cannot be chosen from these data. Pass lags=."
        ) from None
