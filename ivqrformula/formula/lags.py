"""lag(x): the row before, or on a (unit, time) index the same unit's period before."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError


def lag(state: dict[str, Any], data: pd.Series, offset: int = 1) -> pd.Series:
    """`state` keeps the length of a period, so that new rows are lagged as the fit's were."""
    index = data.index
    if not isinstance(index, pd.MultiIndex) or index.nlevels < 2:
        return data.shift(offset)
    if index.has_duplicates or any((codes < 0).any() for codes in index.codes):
        raise DataError(
            "lag() reads the index as (unit, time), but some pairs are repeated or missing. Keep "
            "one row for each pair, or write x.shift(1) for the row before."
        )
    times = index.get_level_values(-1)
    if _is_dated(index.get_level_values(0)) and not _is_dated(times):
        raise DataError("lag() reads the index as (unit, time). Put time last with swaplevel().")
    ticks, units = _ticks(times, state), pd.factorize(index.droplevel(-1))[0]
    step = state.setdefault("step", int(np.gcd.reduce(ticks - ticks.min())) or 1)
    here = pd.MultiIndex.from_arrays([units, ticks])
    before = here.get_indexer(pd.MultiIndex.from_arrays([units, ticks - offset * step]))
    return data.iloc[before].set_axis(index).where(before >= 0)


def _is_dated(values: pd.Index) -> bool:
    return values.inferred_type in ("datetime64", "datetime", "date", "period")


def _ticks(times: pd.Index, state: dict[str, Any]) -> np.ndarray:
    """Times as whole numbers on an even scale."""
    if isinstance(times, pd.CategoricalIndex):
        if not times.ordered or times.categories.dtype.kind in "iuf":
            return _ticks(pd.Index(list(times)), state)
        return times.codes.astype(np.int64)
    if isinstance(times, pd.PeriodIndex):
        return times.asi8
    if _is_dated(times):
        dates = pd.DatetimeIndex(times).tz_localize(None)
        months = np.asarray(dates.year * 12 + dates.month, dtype=np.int64)
        # Months differ in length, so monthly, quarterly and yearly dates are counted in months.
        if state.setdefault(
            "monthly", len(np.unique(months)) == dates.nunique() and _spaced(dates)
        ):
            return months
        return dates.as_unit("us").asi8
    if times.dtype.kind in "iuf":
        twelfths = 12 * times.to_numpy(dtype=float)  # A year can carry its quarter as a fraction.
        if np.abs(twelfths - twelfths.round()).max() < 0.01:
            return twelfths.round().astype(np.int64)
    raise DataError(
        f"lag() cannot tell the order and spacing of times such as {times[0]!r}. Make the last "
        "index level integers, dates, periods or an ordered categorical."
    )


def _spaced(dates: pd.DatetimeIndex) -> bool:
    """Whether no two of the dates are closer than the shortest month."""
    return bool((np.diff(dates.unique().sort_values()) >= np.timedelta64(28, "D")).all())
