"""Compute lags and leads in a panel or a time series.

`lag` looks up the same unit's value in an earlier period, after `_ticks` has put the periods on an
evenly spaced scale. A lag(x) that names no period relies on the index or on the order of the data,
so `check_lag_layout` checks that such a lag cannot take a value from another unit.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .data import UserFrame, counted, group_codes

FIRST_YEAR, LAST_YEAR = 1700, 2200  # Numbers between these may be years. pandas holds such dates.
_DAY = np.timedelta64(1, "D")
_SHORTEST_MONTH = 28 * _DAY  # Dates that are closer together are not monthly.
_FRACTION_TOLERANCE = 0.01  # Months. It admits a month written to three decimals, as in 2001.083.
_SATURDAY = 5  # In pandas, Monday is 0.


def lag(
    state: dict[str, Any],
    data: pd.Series,
    offset: int = 1,
    *,
    unit: pd.Series | None = None,
    period: pd.Series | None = None,
) -> pd.Series:
    """Return the same unit's value `offset` periods earlier.

    Without `period`, the unit and the period come from a (unit, time) index. Without such an index,
    the lag is an earlier observation in the order of the data.

    `state` keeps the calendar and the length of a period, so that new data are lagged as the
    original data were. Its "gap" describes lags that fall in a period which no unit has.
    """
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
            "lag() needs one observation for each unit and period, but some pairs of unit and "
            "period are repeated. Name both variables, as in lag(x, unit=firm, period=year), and "
            "keep one observation for each pair."
        )
    step = state.setdefault("step", int(np.gcd.reduce(ticks - ticks.min())) or 1)
    wanted = ticks - offset * step
    state["gap"] = state.get("gap") or _gap(times[known], ticks, wanted)
    found = here.get_indexer(pd.MultiIndex.from_arrays([units, wanted]))
    before = np.full(len(index), -1)
    before[known] = np.where(found >= 0, known[found], -1)
    return data.iloc[before].set_axis(index).where(before >= 0)


def lead(state: dict[str, Any], data: pd.Series, offset: int = 1, **layout: Any) -> pd.Series:
    """Return the same unit's value `offset` periods later, under the rules of `lag`."""
    return lag(state, data, -offset, **layout)


def period_numbers(times: pd.Index) -> np.ndarray:
    """Count the periods from the first, with one period as the step that `lag` would take."""
    try:
        ticks = _ticks(times, {})
    except DataError:
        raise DataError(
            f"The spacing of periods such as {times[0]} is not clear. Convert the periods to "
            "integers, dates, pandas periods or an ordered categorical."
        ) from None
    ticks = ticks - ticks.min()
    return ticks // (np.gcd.reduce(ticks) or 1)


def has_time_index(index: pd.Index) -> bool:
    """Whether the index, or the last level of a (unit, time) index, is surely time."""
    last = _evidence_of_time(index.get_level_values(-1))
    if index.nlevels == 1:
        return last > 1
    return last > _evidence_of_time(index.get_level_values(0))


def previous_observations(index: pd.Index) -> np.ndarray | None:
    """The position of the same unit's observation one period earlier, or -1.

    It is None unless the index tells each observation's time.
    """
    if not (has_time_index(index) and index.is_unique):
        return None
    positions = pd.Series(np.arange(len(index)), index)
    try:
        earlier = lag({}, positions, period=None if index.nlevels > 1 else index.to_series())
    except DataError:
        return None
    return earlier.fillna(-1).to_numpy(int)


def is_dated(values: pd.Index) -> bool:
    return values.inferred_type in ("datetime64", "datetime", "date", "period")


def _gap(times: pd.Index, ticks: np.ndarray, wanted: np.ndarray) -> str | None:
    """Describe lags that fall in a period no unit has: a holiday, or a misread calendar."""
    in_gap = (wanted > ticks.min()) & (wanted < ticks.max()) & ~np.isin(wanted, ticks)
    if not in_gap.any():
        return None
    first = wanted[in_gap].min()
    before, after = ticks[ticks < first].max(), ticks[ticks > first].min()
    return (
        f"is missing for {counted(in_gap.sum())} because the periods have gaps, such as between "
        f"{times[ticks == before][0]} and {times[ticks == after][0]}. To count only the periods "
        "that occur in the data, write period=t.rank(method='dense'), where t is your time "
        "variable."
    )


def _ticks(times: pd.Index, state: dict[str, Any]) -> np.ndarray:
    """Convert periods to whole numbers on an evenly spaced scale."""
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
                raise DataError(
                    "lag() read the periods in the fit as dates, such as 202001 for January 2020, "
                    "but some periods in the new data are not such dates. Write the new periods in "
                    "the same format."
                )
            return _date_ticks(dates, state)
        twelfths = 12 * numbers  # A year can carry its quarter as a fraction.
        if np.abs(twelfths - twelfths.round()).max() < _FRACTION_TOLERANCE:
            return twelfths.round().astype(np.int64)
    raise DataError(
        f"lag() cannot tell the order and spacing of periods such as {times[0]!r}. Convert the "
        "periods to integers, dates, pandas periods or an ordered categorical."
    )


def _as_dates(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Read the numbers as dates if all are yyyyq, all yyyymm or all yyyymmdd. Else return None."""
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
    steps = np.diff(dates.unique().sort_values())
    # Months differ in length, so monthly, quarterly and yearly dates are counted in months.
    is_monthly = len(np.unique(months)) == dates.nunique() and (steps >= _SHORTEST_MONTH).all()
    if state.setdefault("monthly", bool(is_monthly)):
        return months
    has_weekends = bool((dates.day_of_week >= _SATURDAY).any())
    is_daily = len(steps) > 0 and steps.min() == _DAY and not (steps % _DAY).any()
    if not state.setdefault("weekdays", is_daily and not has_weekends):
        return dates.as_unit("us").asi8
    if has_weekends:
        raise DataError(
            "lag() counted only weekdays in the fit, but the new data have dates on a weekend. "
            "Drop the observations that fall on a weekend."
        )
    return np.busday_count("1970-01-01", dates.to_numpy().astype("datetime64[D]"))


# --------------------------------------------------------------------------------------------------
# Whether a lag(x) that names no period can tell one unit's observations from the next unit's.

_TIME_NAME = re.compile(r"t|yr|.*(time|year|date|period|wave|month|quarter|week|day).*", re.I)
_SEASONS = (4, 12)  # Periods in a year, for quarterly and monthly data.
# Pairs of unit and period for each observation. With more, two columns may identify the
# observations by chance.
_SPARSEST_PANEL = 10
_NAME_THEM = "Name the unit and the period, as in lag(x, unit=firm, period=year)."
_ONE_SERIES = (
    "For a single series, write lag(x, period=t), or x.shift(1) for the previous observation."
)


def check_lag_layout(data: UserFrame, has_effects: bool) -> list[str]:
    """Refuse a lag that would probably cross units. In less clear cases, return warnings."""
    index = data.index
    if index.nlevels > 1:
        first, last = index.get_level_values(0), index.get_level_values(-1)
        if _evidence_of_time(first) > _evidence_of_time(last):
            raise DataError(
                "lag() reads the index as (unit, time), but its first level looks like time. Put "
                f"time last with swaplevel(). {_NAME_THEM}"
            )
        if not _evidence_of_time(last) and last.nunique() > first.nunique():
            return [f"lag() treats the last index level, {last.name!r}, as time. {_NAME_THEM}"]
        return []
    if has_time_index(index) and index.is_unique and not index.is_monotonic_increasing:
        raise DataError(
            "lag() and lead() would follow the order of the rows, but the time index does not "
            "rise. Sort the data with sort_index()."
        )
    if is_dated(index) and index.is_unique:
        return []
    problem = "lag() would take the previous observation, which may belong to another unit"
    advice = f"{_NAME_THEM} {_ONE_SERIES}"
    if has_effects:
        raise DataError(f"{problem}. {advice}")
    if (keys := _panel_keys(data)) is None:
        return []
    message = (
        f"{problem}: the data look like a panel in {keys[0].name!r} and {keys[1].name!r}. {advice}"
    )
    if _is_calendar(*keys) or _is_calendar(*keys[::-1]):
        return [message]
    raise DataError(message)


def looks_like_panel(data: UserFrame) -> bool:
    """Whether two columns identify the observations, other than as a year and its season."""
    keys = _panel_keys(data)
    return keys is not None and not (_is_calendar(*keys) or _is_calendar(*keys[::-1]))


def has_unsorted_dates(data: UserFrame) -> bool:
    for name in data.names:
        with contextlib.suppress(DataError):  # A repeated name.
            column = pd.Index(data.column(name).dropna())
            if is_dated(column) and not column.is_monotonic_increasing:
                return True
    return False


def with_panel_index(new: UserFrame, fitted_on: UserFrame) -> UserFrame:
    """Give new data the (unit, time) index that the lags in the fit were taken on."""
    names = list(fitted_on.levels)
    if fitted_on.index.nlevels == 1 or new.index.names == fitted_on.index.names:
        return new
    if len(names) == fitted_on.index.nlevels and all(name in new for name in names):
        return new.indexed_by(names)
    if new.index.nlevels == fitted_on.index.nlevels:
        check_lag_layout(new, has_effects=False)
        return new
    raise DataError(
        "The fit took its lags within units, from a (unit, time) index. Give the new data the same "
        "kind of index, or include the unit and the period as columns."
    )


def _evidence_of_time(values: pd.Index) -> int:
    """Score how surely an index level is time: 3 for dates, 2 for its name, 1 for likely years."""
    if is_dated(values):
        return 3
    if _TIME_NAME.fullmatch(str(values.name)):
        return 2
    return int(_are_years(values))


def _are_years(values: pd.Index | pd.Series) -> bool:
    return values.dtype.kind in "iuf" and FIRST_YEAR <= values.min() <= values.max() <= LAST_YEAR


def _is_calendar(years: pd.Series, seasons: pd.Series) -> bool:
    """Whether the two columns may be the year and the quarter or month of one time series."""
    in_order = _are_years(years) and years.is_monotonic_increasing
    return in_order and seasons.nunique() in _SEASONS


def _panel_keys(data: UserFrame) -> tuple[pd.Series, pd.Series] | None:
    """Find two columns that each repeat values, and that together identify the observations."""
    repeating = []
    for name in [*data.levels, *data.names]:
        try:
            column = data.column(name)
            codes, levels = pd.factorize(column, use_na_sentinel=False)
        except (DataError, TypeError):  # A repeated name, or cells that hold lists.
            continue
        if 2 <= len(levels) <= len(data) / 2:
            repeating.append((column, codes, len(levels)))
    pairs = itertools.combinations(repeating, 2)
    for (one, one_codes, one_count), (other, other_codes, other_count) in pairs:
        if len(data) <= one_count * other_count <= _SPARSEST_PANEL * len(data):
            cells = one_codes * other_count + other_codes
            if np.bincount(cells).max() == 1:
                return one, other
    return None
