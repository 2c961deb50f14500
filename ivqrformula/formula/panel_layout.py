"""Whether a bare lag(x) can tell one unit's rows from the next unit's."""

from __future__ import annotations

import itertools
import re

import numpy as np
import pandas as pd

from ..errors import DataError
from .data import UserFrame
from .lags import FIRST_YEAR, LAST_YEAR, is_dated

_TIME_NAME = re.compile(r"t|yr|.*(time|year|date|period|wave|month|quarter|week|day).*", re.I)
_SEASONS = (4, 12)
_SPARSEST_PANEL = 10  # Unit and period may have this many combinations for each row.
_NAME_THEM = "Name the unit and the period, as in lag(x, unit=firm, period=year)."
_ONE_SERIES = "For a single series write lag(x, period=t), or x.shift(1) for the row before."


def check_lag_layout(data: UserFrame, has_effects: bool) -> list[str]:
    """Refuse a lag that might run from one unit into the next. Returns lesser doubts."""
    index = data.index
    if index.nlevels > 1:
        return _check_levels(index.get_level_values(0), index.get_level_values(-1))
    if is_dated(index) and index.is_unique:
        return []
    problem = "lag() would take the row before, which may belong to another unit"
    advice = f"{_NAME_THEM} {_ONE_SERIES}"
    if has_effects:
        raise DataError(f"{problem}. {advice}")
    if (keys := _panel_keys(data)) is None:
        return []
    message = f"{problem}: {keys[0].name!r} and {keys[1].name!r} look like a panel's. {advice}"
    if _is_calendar(*keys) or _is_calendar(*keys[::-1]):
        return [message]
    raise DataError(message)


def with_panel_index(new: UserFrame, fitted_on: UserFrame) -> UserFrame:
    """New rows under the (unit, time) index that the fit's lags were taken on."""
    names = list(fitted_on.levels)
    if fitted_on.index.nlevels == 1 or new.index.names == fitted_on.index.names:
        return new
    if len(names) == fitted_on.index.nlevels and all(name in new for name in names):
        return new.indexed_by(names)
    if new.index.nlevels == fitted_on.index.nlevels:
        check_lag_layout(new, has_effects=False)
        return new
    raise DataError(
        "The fit took its lags within units, from a (unit, time) index. Give the new data such an "
        "index, or its levels as columns."
    )


def _check_levels(first: pd.Index, last: pd.Index) -> list[str]:
    if _evidence_of_time(first) > _evidence_of_time(last):
        raise DataError(
            "lag() reads the index as (unit, time), but its first level looks like time. Put time "
            f"last with swaplevel(). {_NAME_THEM}"
        )
    if not _evidence_of_time(last) and last.nunique() > first.nunique():
        return [f"lag() takes the last index level, {last.name!r}, for time. {_NAME_THEM}"]
    return []


def _evidence_of_time(values: pd.Index) -> int:
    """Dates are surer than a telling name, and a name is surer than values that may be years."""
    if is_dated(values):
        return 3
    if _TIME_NAME.fullmatch(str(values.name)):
        return 2
    return int(_are_years(values))


def _are_years(values: pd.Index | pd.Series) -> bool:
    return values.dtype.kind in "iuf" and FIRST_YEAR <= values.min() <= values.max() <= LAST_YEAR


def _is_calendar(years: pd.Series, seasons: pd.Series) -> bool:
    """Whether the two may be the year and the quarter or month of one series."""
    in_order = _are_years(years) and years.is_monotonic_increasing
    return in_order and seasons.nunique() in _SEASONS


def _panel_keys(data: UserFrame) -> tuple[pd.Series, pd.Series] | None:
    """Two columns that each repeat, and that together tell all the rows apart."""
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
