"""Formulas, categories and values that are valid, but seldom mean what they seem to."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from ..errors import listing
from .columns import VALUE_LABELS
from .formulaic_adapter import Token
from .lags import is_dated

_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d\d(\d\d)?)([ T]\d.*)?")
_NINES = re.compile(r"9{2,}[6-9]?|-9{2,}[6-9]?")
_INTEGER_LIMITS = {2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1)}
_SIBLING_CODES = 3  # Surveys use neighbours, such as 997 to 999, for kinds of missing answers.
_DWARFS = 5  # Times the range of the other values.
_FEWEST_CODED = 3  # Observations. Fewer negative values may be the tail of the variable itself.
_APART = 2  # Usual steps between values. Event time without its base period has a gap of two.
_PILE = 3  # Negative values for each positive one that is as close to zero.


def operator_pitfalls(tokens: list[Token]) -> Iterator[str]:
    """Arithmetic outside I(), where the operators build terms instead."""
    texts = [token.text for token in tokens]
    variables = [token.text if token.kind in ("name", "python") else None for token in tokens]
    for at in range(1, len(tokens) - 1):
        operator = texts[at]
        left = variables[at - 1]
        right = texts[at + 1]
        if texts[max(at - 3, 0) : at : 2] == ["(", ")"]:
            left = variables[at - 2]
        if left is None:
            continue
        if operator in ("**", "^") and right != "1":
            yield _read_as_itself(f"{left}{operator}{right}", left, right)
        elif operator in (":", "*") and right in _product_before(texts, at):
            yield _read_as_itself(f"{right}{operator}{right}", right, "2")
        elif operator == "-" and variables[at + 1] and right not in texts[:at]:
            yield (
                f"'- {right}' removes a term that is not there, so it does nothing. For the "
                f"difference, write I({left} - {right})."
            )


def _read_as_itself(written: str, name: str, power: str) -> str:
    return f"In a formula {written} is just {name}. For the power, write I({name}**{power})."


def _product_before(texts: list[str], at: int) -> Iterator[str]:
    """The factors that the operator at `at` multiplies on its left."""
    while at > 0 and texts[at] in (":", "*"):
        yield texts[at - 1]
        at -= 2


def near_twins(label: str, levels: Iterable[object]) -> Iterator[str]:
    """Levels that differ only in case or spacing."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault("".join(level.casefold().split()), []).append(repr(level))
    if twins := [" and ".join(each) for each in spellings.values() if len(each) > 1]:
        yield (
            f"{label!r} has levels that differ only in case or spacing, and are kept apart: "
            f"{listing(twins, 4)}. To merge them, clean the column with .str.strip().str.lower()."
        )


def unintended_dummies(label: str, values: pd.Series) -> Iterator[str]:
    """A column that gets a dummy for each value without a C(), though it seems to hold amounts."""
    levels = pd.Index(list(values.dropna().unique()))
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    are_numbers = [
        isinstance(level, numbers.Real)
        for level in (values.cat.categories if is_categorical else ())
    ]
    confirm = f"If you want the dummies, write C({label}) in a formula."
    if any(are_numbers) and not all(are_numbers):
        yield f"{label!r} mixes numbers and text, so each value gets a dummy. {VALUE_LABELS}"
    elif any(are_numbers) and values.cat.ordered and len(levels) > 2:
        # This is what read_stata makes of a number whose only labels are on missing values.
        yield (
            f"{label!r} holds numbers stored as categories, so each value gets a dummy. "
            f"{confirm} If not, note that {VALUE_LABELS}"
        )
    elif not is_categorical and (
        is_dated(levels) or all(_DATE.fullmatch(str(each)) for each in levels)
    ):
        yield (
            f"{label!r} holds dates, so each date gets a dummy. For a trend, convert the dates to "
            f"numbers, such as the year. {confirm}"
        )


def missing_value_codes(label: str, values: np.ndarray) -> Iterator[str]:
    """Values that surveys and programs write in place of a missing one."""
    if not (found := _extreme_codes(values) or _negative_codes(values)):
        return
    codes, rest = found
    yield (
        f"{label!r} is {' or '.join(f'{code:.0f}' for code in codes)} in "
        f"{np.isin(values, codes).sum():,} of the observations, and otherwise lies between "
        f"{rest.min():g} and {rest.max():g}. If that is a code for a missing value, replace it "
        "with NaN."
    )


def _extreme_codes(values: np.ndarray) -> tuple[list[float], np.ndarray] | None:
    """Extremes such as -999 or -2147483648 that dwarf the other values, and those other values."""
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    codes = [end for end in ends if abs(end) in _INTEGER_LIMITS or _NINES.fullmatch(f"{end:.17g}")]
    if not codes:
        return None
    is_code = np.logical_or.reduce([np.abs(values - code) <= _SIBLING_CODES for code in codes])
    rest = values[~is_code & ~np.isnan(values)]
    if not len(rest) or np.ptp(rest) == 0:
        return None
    low, high = rest.min(), rest.max()
    codes = [code for code in codes if max(low - code, code - high) > _DWARFS * (high - low)]
    return (codes, rest) if codes else None


def _negative_codes(values: np.ndarray) -> tuple[list[float], np.ndarray] | None:
    """Codes such as -1 to -9 in a variable that is otherwise never negative, and the other values.

    Event time or a change in a count also takes those values, but runs smoothly through zero.
    """
    negative = values[values < 0]
    if len(negative) < _FEWEST_CODED or (negative % 1).any():
        return None
    codes = np.unique(negative)
    if not all(code >= -9 or _NINES.fullmatch(f"{code:.0f}") for code in codes):
        return None
    rest = values[values >= 0]
    distinct = np.unique(rest)
    if len(distinct) < 2:
        return None
    if np.isin([-2, -1, 0, 1, 2], values).all():  # Never-treated units are often put at -1.
        return None
    stands_apart = distinct[0] - codes[-1] > _APART * max(np.median(np.diff(distinct)), 1)
    as_small = np.count_nonzero((rest > 0) & (rest <= -codes[0]))
    piles_up = len(negative) > _PILE * as_small and np.median(rest[rest > 0]) > -codes[0]
    return (list(codes), rest) if stands_apart or piles_up else None
