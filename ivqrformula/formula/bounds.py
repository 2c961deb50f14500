"""Read the bounds of a censored outcome, and check the outcome against them."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.note import Note
from ..errors import DataError, OptionError
from ..estimation.censoring import Bounds
from ..wording import number
from .data import UserFrame, carries_index, per_row
from .specification import Specification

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
            "A censored outcome cannot be combined with absorbed effects: the rows to keep would "
            "be chosen on each group's own noisy effect. With a few large groups, write C(group) "
            "among the controls, and above 500 levels pass absorb=False."
        )
    outcome = spec.problem.outcome
    bounds = Bounds(*(_snapped(_read(spec, given[end], end), outcome) for end in _ENDS))
    _check(bounds, outcome, spec.outcome_name)
    kept = tuple(each if _is_simple(each) else _over_input(spec, each) for each in censored)
    source = spec.source._replace(censored=kept)
    return replace(spec, source=source, bounds=bounds, notes=(*spec.notes, _remark(spec, bounds)))


def bounds_of_new_rows(spec: Specification, data: Any, kept: np.ndarray) -> Bounds:
    """For predictions. A bound that differs by row must be a column of the new data."""
    frame, found = None if data is None else UserFrame(data), []
    for given, (end, none) in zip(spec.source.censored, _ENDS.items(), strict=True):
        if given is None or isinstance(given, numbers.Real):
            found.append(_read(spec, given, end))
        elif isinstance(given, str) and frame is not None and given in frame:
            found.append(_numbers(frame.column(given)[kept], f"The {end} bound", none))
        else:
            raise OptionError(
                f"The {end} bound differs by row, and the new rows have none. Give it as a column "
                "of both frames, or pass latent=True to predict the uncensored outcome."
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
            f"{what} is missing or not a number in {missing:,} rows. Where a row has no such "
            f"bound, write {none}."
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
            f"{name!r} lies beyond its bound in {beyond.sum():,} rows, for example at "
            f"{float(outcome[beyond][0])!r}. Give the bounds in full, and in the units of the "
            "formula's left side. If censored rows hold a code, set them to the bound."
        )


def _remark(spec: Specification, bounds: Bounds) -> Note:
    outcome, counts = spec.problem.outcome, []
    for end, side in zip(_ENDS, (-1, 1), strict=True):
        if len(values := outcome[bounds.sides(outcome) == side]):
            is_one = np.allclose(values, values[0], _ROUNDING, 0)
            place = f"the {end} bound, {number(values[0])}" if is_one else f"their {end} bound"
            counts.append(f"{len(values):,} rows at {place}")
    if not counts:
        return Note("No row is at a stated bound, so this is the ordinary fit.", "bounds-unused")
    return Note(
        f"{spec.outcome_name!r} is censored, with {' and '.join(counts)}. The quantile "
        "coefficients describe the uncensored outcome. Each rests on the rows whose controls and "
        "instruments put that quantile clear of the bound.",
        "censoring-allowed-for",
    )
