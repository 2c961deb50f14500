"""lag(x): the same unit's period before, or in a plain series the row before."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .columns import group_codes

FIRST_YEAR, LAST_YEAR = 1700, 2200
_DAY = np.timedelta64(1, "D")
_SATURDAY = 5  # In pandas, Monday is 0.


def lag(
    state: dict[str, Any],
    data: pd.Series,
    offset: int = 1,
    *,
    unit: pd.Series | None = None,
    period: pd.Series | None = None,
) -> pd.Series:
    """`state` keeps the calendar and the length of a period, so that new data are lagged as the
    fit's were. Under "gap" it describes lags that fall on a period which no unit has."""
    index = data.index
    if period is not None:
        times = pd.Index(pd.Series(period).infer_objects())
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
    wanted = ticks - offset * step
    state["gap"] = state.get("gap") or _gap(times[known], ticks, wanted)
    found = here.get_indexer(pd.MultiIndex.from_arrays([units, wanted]))
    before = np.full(len(index), -1)
    before[known] = np.where(found >= 0, known[found], -1)
    return data.iloc[before].set_axis(index).where(before >= 0)


def is_dated(values: pd.Index) -> bool:
    return values.inferred_type in ("datetime64", "datetime", "date", "period")


def _gap(times: pd.Index, ticks: np.ndarray, wanted: np.ndarray) -> str | None:
    """A period that every unit lacks may be a holiday, or a calendar that we have misread."""
    in_gap = (wanted > ticks.min()) & (wanted < ticks.max()) & ~np.isin(wanted, ticks)
    if not in_gap.any():
        return None
    first = wanted[in_gap].min()
    before, after = ticks[ticks < first].max(), ticks[ticks > first].min()
    return (
        f"is missing for {in_gap.sum():,} observations because the periods have gaps, such as "
        f"between {times[ticks == before][0]} and {times[ticks == after][0]}. To count only the "
        "periods that occur in the data, write period=t.rank(method='dense') for a column t."
    )


def _ticks(times: pd.Index, state: dict[str, Any]) -> np.ndarray:
    """Times as whole numbers on an even scale."""
    if isinstance(times, pd.CategoricalIndex):
        if not times.ordered or times.categories.dtype.kind in "iuf":
            return _ticks(pd.Index(list(times)), state)
        return times.codes.astype(np.int64)
    if times.inferred_type == "period":
        times = pd.PeriodIndex(times)
        return _date_ticks(times.to_timestamp(), state) if times.freqstr == "D" else times.asi8
    if is_dated(times):
        return _date_ticks(pd.DatetimeIndex(times).tz_localize(None), state)
    if times.dtype.kind in "iuf":
        numbers = times.to_numpy(dtype=float)
        dates = _as_dates(numbers)
        if state.setdefault("digits", dates is not None):
            if dates is None:
                raise DataError("lag() read the fit's periods as dates. Write the new ones alike.")
            return _date_ticks(dates, state)
        twelfths = 12 * numbers  # A year can carry its quarter as a fraction.
        if np.abs(twelfths - twelfths.round()).max() < 0.01:
            return twelfths.round().astype(np.int64)
    raise DataError(
        f"lag() cannot tell the order and spacing of times such as {times[0]!r}. Make the "
        "periods integers, dates, pandas periods or an ordered categorical."
    )


def _as_dates(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """The dates that the numbers spell, if all are yyyyq, all yyyymm or all yyyymmdd."""
    distinct, places = np.unique(numbers, return_inverse=True)
    for scale in (10, 100, 10_000):
        year, rest = np.divmod(distinct, scale)
        if year[0] >= FIRST_YEAR and year[-1] <= LAST_YEAR and not (rest % 1).any():
            month, day = {10: (3 * rest, 1), 100: (rest, 1), 10_000: np.divmod(rest, 100)}[scale]
            parts = pd.DataFrame({"year": year, "month": month, "day": day})
            dates = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
            return dates[places] if (dates.month == month).all() else None
    return None


def _date_ticks(dates: pd.DatetimeIndex, state: dict[str, Any]) -> np.ndarray:
    months = np.asarray(dates.year * 12 + dates.month, dtype=np.int64)
    # Months differ in length, so monthly, quarterly and yearly dates are counted in months.
    if state.setdefault("monthly", len(np.unique(months)) == dates.nunique() and _spaced(dates)):
        return months
    steps = np.diff(dates.unique().sort_values())
    has_weekends = bool((dates.day_of_week >= _SATURDAY).any())
    is_daily = len(steps) > 0 and steps.min() == _DAY and not (steps % _DAY).any()
    if not state.setdefault("weekdays", is_daily and not has_weekends):
        return dates.as_unit("us").asi8
    if has_weekends:
        raise DataError(
            "lag() counted weekdays in the fit, and the new data have dates on a weekend. Drop "
            "those observations."
        )
    return np.busday_count("1970-01-01", dates.to_numpy().astype("datetime64[D]"))


def _spaced(dates: pd.DatetimeIndex) -> bool:
    """Whether no two of the dates are closer than the shortest month."""
    return bool((np.diff(dates.unique().sort_values()) >= np.timedelta64(28, "D")).all())
