"""Options with a value for each observation: clusters, periods and censoring bounds."""

from __future__ import annotations

import contextlib
import numbers
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, OptionError, listing, number
from ..estimation.censoring import Bounds
from ..estimation.problem import Problem
from ..notes import Note
from ..sampling.schemes import INDEPENDENT, Clustered, Sampling, TwoWay
from .data import UserFrame, as_pandas, carries_index, counted, group_codes, per_row
from .panel import FIRST_YEAR, LAST_YEAR
from .specification import Specification

# --------------------------------------------------------------------------------------------------
# Read the user's `clusters` as a sampling scheme.


def read_sampling(spec: Specification, given: Any) -> Sampling:
    if given is None:
        return INDEPENDENT
    ways = [_one_way(spec, way) for way in _ways(given, len(spec.index))]
    return ways[0] if len(ways) == 1 else TwoWay(*ways).simplified()


def _one_way(spec: Specification, way: Any) -> Clustered:
    """`a^b` has a cluster for each pair."""
    parts = spec.source.data.interacted(way) if isinstance(way, str) else [way]
    codes, *others = (group_codes(spec.per_row(part, "clusters"), "clusters") for part in parts)
    for other in others:
        pairs = np.where((codes < 0) | (other < 0), np.nan, codes * (other.max() + 1) + other)
        codes = pd.factorize(pairs)[0]
    if missing := int((codes < 0).sum()):
        raise DataError(f"clusters is missing in {missing:,} of the observations used. Drop them.")
    if codes.max() == 0:
        raise DataError("All observations are in one cluster. Cluster on something that varies.")
    return Clustered(codes)


def _ways(clusters: Any, nobs: int) -> list[Any]:
    """One or two ways of clustering: names, arrays, or the columns of a frame."""
    frame, ways = as_pandas(clusters), [clusters]
    if isinstance(frame, pd.DataFrame):
        ways = [each if carries_index(clusters) else each.array for _, each in frame.items()]
    elif isinstance(clusters, np.ndarray) and clusters.ndim == 2:
        ways = list(clusters.T)
    elif (
        isinstance(clusters, list | tuple)
        and 0 < len(clusters) < nobs
        and all(isinstance(each, str) or np.ndim(as_pandas(each)) == 1 for each in clusters)
    ):
        ways = list(clusters)
    if len(ways) not in (1, 2):
        raise OptionError(
            f"clusters has length {len(ways)}. Give one or two cluster variables, or a value for "
            "each observation."
        )
    return ways


# --------------------------------------------------------------------------------------------------
# Split each group's periods into an early half and a late one.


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


# --------------------------------------------------------------------------------------------------
# Read the bounds of a censored outcome, and check the outcome against them.

_ROUNDING = 2e-7  # Of float32, in which Stata stores an outcome such as the log of a top code.
_ENDS = {"lower": -np.inf, "upper": np.inf}


def with_bounds(spec: Specification, censored: Any) -> Specification:
    """The same model, with its outcome censored as the user says."""
    if censored is None:
        return spec
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise OptionError(
            "censored takes a pair (lower, upper), with None where there is no bound: (0, None) "
            "for an outcome that piles up at zero, or (None, 99999) for a top code."
        )
    given = dict(zip(_ENDS, censored, strict=True))
    if all(each is None for each in censored):
        return spec
    if spec.absorbed is not None:
        raise OptionError(
            "A censored outcome cannot be combined with absorbed fixed effects: the observations "
            "to keep would be chosen on each group's own noisy effect. With a few large groups, "
            "write C(group) among the controls, and above 500 levels pass absorb=False."
        )
    outcome = spec.problem.outcome
    bounds = Bounds(*(_snapped(_read(spec, given[end], end), outcome) for end in _ENDS))
    _check(bounds, outcome, spec.outcome_name)
    kept = tuple(each if _is_simple(each) else _over_input(spec, each) for each in censored)
    source = spec.source._replace(censored=kept)
    return replace(spec, source=source, bounds=bounds, notes=(*spec.notes, _remark(spec, bounds)))


def bounds_of_new_rows(spec: Specification, data: Any, kept: np.ndarray) -> Bounds:
    """For predictions. A bound that differs by observation must be a column of the new data."""
    frame, found = None if data is None else UserFrame(data), []
    for given, (end, none) in zip(spec.source.censored, _ENDS.items(), strict=True):
        if given is None or isinstance(given, numbers.Real):
            found.append(_read(spec, given, end))
        elif isinstance(given, str) and frame is not None and given in frame:
            found.append(_numbers(frame.column(given)[kept], f"The {end} bound", none))
        else:
            raise OptionError(
                f"The {end} bound differs by observation, and the new data have none. Give it as a "
                "column of both frames, or pass latent=True to predict the uncensored outcome."
            )
    return Bounds(*found)


def _is_simple(given: Any) -> bool:
    return given is None or isinstance(given, str | numbers.Real)


def _over_input(spec: Specification, given: Any) -> np.ndarray:
    """Our own copy, so that another formula on the same frame can have the same bounds."""
    values = np.full(len(spec.kept), np.nan)
    values[spec.kept] = spec.per_row(given, "censored")
    if len(given) == len(values) and not carries_index(given):
        every = per_row(given, "censored", spec.source.data, None)
        return np.array(pd.to_numeric(every, errors="coerce"), dtype=float)
    return values


def _read(spec: Specification, given: Any, end: str) -> np.ndarray | float:
    if given is None:
        return _ENDS[end]
    if isinstance(given, bool | np.bool_) or (isinstance(given, numbers.Real) and given != given):
        raise OptionError(f"The {end} bound cannot be {given}. Give a number, a column, or None.")
    if isinstance(given, numbers.Real):
        return float(given)
    return _numbers(spec.per_row(given, "censored"), f"The {end} bound", _ENDS[end])


def _numbers(column: pd.Series, what: str, none: float) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    if missing := int(np.isnan(values).sum()):
        raise DataError(
            f"{what} is missing or not a number in {counted(missing, 'observation')}. Where an "
            f"observation has no such bound, write {none}."
        )
    return values


def _snapped(bound: np.ndarray | float, outcome: np.ndarray) -> np.ndarray | float:
    """Where an outcome is its bound up to rounding, it is the bound."""
    is_near = np.isclose(outcome, bound, _ROUNDING, 0) & (outcome != bound)
    return np.where(is_near, outcome, bound) if is_near.any() else bound


def _check(bounds: Bounds, outcome: np.ndarray, name: str) -> None:
    if np.any(bounds.lower >= bounds.upper):
        raise OptionError("censored takes (lower, upper), and the lower bound must be the smaller.")
    if (beyond := bounds.margins(outcome) < 0).any():
        raise DataError(
            f"{name!r} lies beyond its bound in {counted(int(beyond.sum()), 'observation')}, for "
            f"example at {float(outcome[beyond][0])!r}. Give the bounds in full, and in the units "
            "of the formula's left side. If censored values hold a code, set them to the bound."
        )


def _remark(spec: Specification, bounds: Bounds) -> Note:
    outcome, counts = spec.problem.outcome, []
    for end, side in zip(_ENDS, (-1, 1), strict=True):
        if len(values := outcome[bounds.sides(outcome) == side]):
            is_one = np.allclose(values, values[0], _ROUNDING, 0)
            place = f"the {end} bound, {number(values[0])}" if is_one else f"their {end} bound"
            counts.append(f"{counted(len(values), 'observation')} at {place}")
    if not counts:
        return Note(
            "No observation is at a stated bound, so this is the ordinary fit.", "bounds-unused"
        )
    return Note(
        f"{spec.outcome_name!r} is censored, with {' and '.join(counts)}. The quantile "
        "coefficients describe the uncensored outcome. Each quantile is estimated from the "
        "observations whose controls and instruments put that quantile clear of the bound.",
        "censoring-allowed-for",
    )
