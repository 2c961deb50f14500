"""lag(x): the same unit's period before, or in a plain series the row before."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .columns import group_codes


def lag(
    state: dict[str, Any],
    data: pd.Series,
    offset: int = 1,
    *,
    unit: pd.Series | None = None,
    period: pd.Series | None = None,
) -> pd.Series:
    """`state` keeps the length of a period, so that new rows are lagged as the fit's were."""
    index = data.index
    if period is not None:
        times = pd.Index(period)
        units = np.zeros(len(index), int) if unit is None else group_codes(unit, "unit")
    elif unit is not None:
        raise DataError("lag() needs the period too, as in lag(x, unit=firm, period=year).")
    elif isinstance(index, pd.MultiIndex) and index.nlevels > 1:
        times = index.get_level_values(-1)
        units = group_codes(index.droplevel(-1), "unit")
    else:
        return data.shift(offset)

    known = np.flatnonzero((units >= 0) & times.notna())
    units, ticks = units[known], _ticks(times[known], state)
    here = pd.MultiIndex.from_arrays([units, ticks])
    if here.has_duplicates:
        raise DataError(
            "lag() needs one row for each unit and period, but some pairs are repeated. Name both, "
            "as in lag(x, unit=firm, period=year), and keep one row for each pair."
        )
    step = state.setdefault("step", int(np.gcd.reduce(ticks - ticks.min())) or 1)
    found = here.get_indexer(pd.MultiIndex.from_arrays([units, ticks - offset * step]))
    before = np.full(len(index), -1)
    before[known] = np.where(found >= 0, known[found], -1)
    return data.iloc[before].set_axis(index).where(before >= 0)


def is_dated(values: pd.Index) -> bool:
    return values.inferred_type in ("datetime64", "datetime", "date", "period")


def _ticks(times: pd.Index, state: dict[str, Any]) -> np.ndarray:
    """Times as whole numbers on an even scale."""
    if isinstance(times, pd.CategoricalIndex):
        if not times.ordered or times.categories.dtype.kind in "iuf":
            return _ticks(pd.Index(list(times)), state)
        return times.codes.astype(np.int64)
    if isinstance(times, pd.PeriodIndex):
        return times.asi8
    if is_dated(times):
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
        f"lag() cannot tell the order and spacing of times such as {times[0]!r}. Make the "
        "periods integers, dates, pandas periods or an ordered categorical."
    )


def _spaced(dates: pd.DatetimeIndex) -> bool:
    """Whether no two of the dates are closer than the shortest month."""
    return bool((np.diff(dates.unique().sort_values()) >= np.timedelta64(28, "D")).all())
