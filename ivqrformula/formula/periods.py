"""Split each group's periods into an early half and a late one."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, OptionError, listing
from ..estimation.problem import Problem
from .columns import group_codes
from .lags import FIRST_YEAR, LAST_YEAR
from .specification import Specification


def early_rows(spec: Specification, periods: Any) -> np.ndarray:
    """Whether each observation lies in the first half of its group's periods."""
    if spec.absorbed is None:
        raise OptionError(
            "bias_correction='split-panel' corrects for absorbed effects, and this model has none. "
            "Write them after a bar, as in ... | firm."
        )
    if periods is None:
        raise OptionError("bias_correction='split-panel' needs periods=, such as 'year'.")
    codes = _in_order(spec.per_row(periods, "periods"))
    # The groups are the largest set that the periods cut across.
    for each in sorted(spec.absorbed.sets, key=lambda each: -len(each.levels)):
        by_group = pd.Series(codes).groupby(each.codes)
        counts = by_group.transform("nunique").to_numpy()
        if counts.max() > 1:
            ranks = by_group.rank("dense").to_numpy()
            return ranks <= (counts + _takes_middle(spec.problem, each.codes, ranks)) // 2
    raise DataError("periods never changes within a group. Name the column that holds the dates.")


def _takes_middle(problem: Problem, groups: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each observation, whether its group's middle period joins the early half.

    Groups with an odd number of periods take turns, which keeps the halves equally long on
    average. They are lined up by the size of their least-squares residuals, which does not depend
    on the groups' names, on the order of the data, or on the units and coding of any variable.
    """
    both = np.column_stack([problem.net_outcome, problem.net_endog])
    both -= problem.design.matrix @ problem.design.least_squares(both)
    both *= np.sqrt(problem.weights)[:, None]
    resids = both[:, 0] - both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0], rcond=None)[0]
    # The ranks tell apart groups that have the same discrete values in another order.
    sizes = np.bincount(groups, resids**2 * np.sqrt(ranks))
    lengths = pd.Series(ranks).groupby(groups).max().to_numpy()
    line = np.lexsort((sizes, lengths))
    takes = np.zeros(len(sizes), dtype=bool)
    takes[line[lengths[line] % 2 == 1][1::2]] = True
    return takes[groups]


def _in_order(periods: pd.Series) -> np.ndarray:
    """Numbers that rise with time."""
    if missing := int(periods.isna().sum()):
        raise DataError(f"periods is missing for {missing:,} of the observations used. Drop them.")
    if isinstance(periods.dtype, pd.CategoricalDtype) and periods.cat.ordered:
        return periods.cat.codes.to_numpy()
    codes, levels = group_codes(periods, "periods"), list(periods.unique())
    if any(isinstance(level, str) for level in levels):
        levels = _times_in_text([str(level).strip() for level in levels])
    places = {level: at for at, level in enumerate(sorted(levels))}
    return np.array([places[level] for level in levels])[codes]


def _times_in_text(texts: list[str]) -> list[tuple[float, ...]]:
    """The numbers in labels such as wave10, 2020m1 or 2020-01-31, where their order is certain."""
    with contextlib.suppress(ValueError):
        # 01.2018, 012018, 00 and 2018.10 are numbers too, but not ones that rise with time.
        if all(f"{float(text):.12g}" == text.removesuffix(".0") for text in texts):
            return [(float(text),) for text in texts]
    times = [tuple(map(float, re.findall(r"\d+", text))) for text in texts]
    if len({re.sub(r"\d+", "0", text) for text in texts}) == 1 and times[0]:
        firsts = np.unique([time[0] for time in times])
        starts_with_year = firsts[0] >= FIRST_YEAR and firsts[-1] <= LAST_YEAR
        # FY99 comes before FY00.
        may_wrap = firsts[-1] < 100 and np.diff(firsts).max(initial=0) > 50
        may_start_with_month = firsts[-1] > LAST_YEAR and any(text[0] == "0" for text in texts)
        if starts_with_year or (len(times[0]) == 1 and not (may_wrap or may_start_with_month)):
            return times
    raise DataError(
        f"periods holds text, such as {listing(map(repr, texts[:3]))}, whose order in time is not "
        "certain. Convert it to numbers, to dates with pandas.to_datetime, or to "
        "pandas.Categorical(..., categories=[...], ordered=True)."
    )
