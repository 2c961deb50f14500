"""Turn whatever a data frame holds into float columns and categories, without touching it."""

from __future__ import annotations

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import DataError, listing

_NUMBER_AS_TEXT = re.compile(
    r"[\s$€£¥₹(+\-−–]*[.,]?\d[\d\s.,']*(e[+-]?\d+)?[\s%)$€£¥₹\-−–]*", re.IGNORECASE
)
VALUE_LABELS = (
    "Stata's value labels turn numbers into categories; pandas.read_stata(..., "
    "convert_categoricals=False) keeps them as numbers."
)
_STATA_MISSING = 2.0**1023  # A double from here up is one of Stata's missing values.
_MISSING_AS_TEXT = re.compile(r"\.[a-z]?|#?n/?a|nan|null|none|-|\?", re.IGNORECASE)


def clean(values: pd.Series, exact_integers: bool = False) -> pd.Series:
    """The values on a plain index: numbers as float64, text as objects, blank text as missing.

    Identifiers need `exact_integers`, because float64 merges those beyond 2**53.
    """
    if values.dtype == float:
        return pd.Series(values.to_numpy(), name=values.name, copy=False)
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "OUV":
        values = pd.Series(from_arrow(values.array.__arrow_array__()), name=values.name)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "mM":
        return values.copy()
    if values.dtype.kind == "c":
        raise DataError(f"{values.name!r} holds complex numbers. Pass its real part.")
    if not (types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype)):
        values = pd.Series(values.to_numpy(dtype=object), dtype=object, name=values.name)
        _refuse_stata_missing(values)
        try:
            distinct = values.dropna().unique()
        except TypeError:
            raise DataError(f"{values.name!r} holds lists or the like. Unpack it first.") from None
        blanks = [text for text in distinct if isinstance(text, str) and not text.strip()]
        values = values.where(values.notna() & ~values.isin(blanks), np.nan)
        real = (numbers.Number, np.bool_)
        if sum(isinstance(value, real) for value in distinct) < len(distinct) - len(blanks):
            return values.astype(object)
    floats = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if exact_integers and values.dtype.kind != "f" and (np.abs(floats) > 2**53).any():
        return values.astype(object)
    return pd.Series(floats, name=values.name, copy=False)


def from_arrow(column: Any) -> np.ndarray | pd.Categorical:
    """An Arrow column of text or categories. pandas cannot compute with every such type."""
    if not hasattr(column.type, "ordered"):
        return np.fromiter(column.to_pylist(), dtype=object)
    # An unordered dictionary lists its levels as they first occur, which means nothing.
    return column.to_pandas().array if column.type.ordered else pd.Categorical(column.to_pylist())


def as_typed(values: pd.Series) -> pd.Series:
    """The values as formula code sees them: cleaned, but integers and booleans stay as such."""
    kind = values.dtype.kind
    if values.dtype == object:
        kind = {"integer": "i", "boolean": "b"}.get(types.infer_dtype(values), "O")
    if kind not in "iub" or (kind != "b" and values.notna().any() and values.max() >= 2**63):
        return clean(values, exact_integers=True).set_axis(values.index)
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if values.isna().any():
        return values.astype("boolean" if kind == "b" else "Int64")
    return values.astype(bool if kind == "b" else np.int64)


def precision(values: pd.Series) -> float:
    """The relative error that storage left in a column, where that is more than float64's.

    It is read from the values, which keep it through any later conversion. Whole numbers and short
    fractions lost nothing.
    """
    if values.dtype.kind != "f":
        return 0.0
    sample = values.iloc[:: 1 + len(values) // 2000].dropna().to_numpy(dtype=float)
    if not len(sample) or np.abs(sample).max() > 1e38:
        return 0.0
    for kind in (np.float16, np.float32) if values.dtype == np.float16 else (np.float32,):
        digits = np.finfo(kind).nmant
        last_bits = np.frexp(sample)[0] * 2.0 ** (digits - 3) % 1
        is_whole = (sample % 1 == 0) & (np.abs(sample) < 2.0**digits)
        if (sample.astype(kind) == sample).all() and last_bits[~is_whole].any():
            return 2.0**-digits
    return 0.0


def _refuse_stata_missing(values: pd.Series) -> None:
    if types.infer_dtype(values) != "string" and "StataMissingValue" in {
        kind.__name__ for kind in set(map(type, values))
    }:
        raise DataError(
            f"{values.name!r} holds Stata's extended missing values (., .a to .z). Read the file "
            "without convert_missing=True, and they become NaN."
        )


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    """Stop text that is mostly numbers from turning into a dummy for each number."""
    if values.dtype != object:
        return
    distinct = [str(value).strip() for value in values.dropna().unique()[:5000]]
    words = [text for text in distinct if not _MISSING_AS_TEXT.fullmatch(text)]
    if not words or 2 * sum(bool(_NUMBER_AS_TEXT.fullmatch(text)) for text in words) <= len(words):
        return
    if codes := [text for text in distinct if re.fullmatch(r"\.[a-z]", text)]:
        raise DataError(
            f"{name!r} holds Stata's extended missing values, such as {codes[0]!r}, which made its "
            "numbers text. Convert it with pandas.to_numeric(..., errors='coerce')."
        )
    odd = [text for text in distinct if not re.fullmatch(r"-?\d*\.?\d+", text)] or distinct
    raise DataError(
        f"{name!r} holds numbers stored as text, such as {listing(map(repr, odd[:3]))}. Convert it "
        "with pandas.to_numeric, or read the file with decimal=, thousands= or na_values=. If "
        f"these are categories, write C({name})."
    )


def refuse_other_type(values: pd.Series, constant: object, label: str) -> None:
    """Stop a comparison of text with a number, which is false everywhere."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if isinstance(constant, str):
        dtype = values.cat.categories.dtype if is_categorical else values.dtype
        if dtype.kind in "iufb" and values.notna().any():
            raise DataError(
                f"{label!r} compares {values.name!r} with the text {constant!r}, but that column "
                "holds numbers. Compare it with a number, without quotes."
            )
    elif isinstance(constant, numbers.Real) and (is_categorical or values.dtype == object):
        levels = list(values.cat.categories if is_categorical else values.dropna().unique())
        _refuse_stored_twice(pd.Index(levels), str(values.name))
        texts = [repr(level) for level in levels if isinstance(level, str)]
        if texts and constant not in levels:
            cause = f" {VALUE_LABELS}" if is_categorical else ""
            raise DataError(
                f"{label!r} compares {values.name!r} with the number {constant}, but that column "
                f"holds labels: {listing(texts)}. Compare it with a label, as in "
                f"{values.name} == {texts[0]}.{cause}"
            )


def _refuse_stored_twice(levels: pd.Index, name: str) -> None:
    """Stop 7 and '7' from becoming two groups."""
    if not levels.inferred_type.startswith("mixed"):
        return
    texts = np.array([level for level in levels if isinstance(level, str)], dtype=object)
    stored = [level for level in levels if isinstance(level, numbers.Real)]
    if len(twins := texts[pd.Index(pd.to_numeric(texts, errors="coerce")).isin(stored)]):
        raise DataError(
            f"{name!r} holds the same value both as a number and as text, such as {twins[0]!r}, "
            "which would split one group in two. Give the column one type: read the file with "
            "dtype=str for it, or convert it with pandas.to_numeric."
        )


def group_codes(values: pd.Series | pd.Index, name: str) -> np.ndarray:
    """A number for each group, in order of appearance, and -1 where the value is missing."""
    codes, levels = pd.factorize(values)
    _refuse_stored_twice(pd.Index(np.asarray(levels)), name)
    return codes


def as_categories(values: pd.Series, name: str) -> pd.Categorical:
    """The categories that occur, in their own order or sorted, with whole numbers as integers."""
    categories = pd.Categorical(values).remove_unused_categories()
    levels = categories.categories
    _refuse_stored_twice(levels, name)
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels % 1 == 0).all():
        return categories.rename_categories(levels.astype(np.int64))
    return categories


def refuse_infinite(values: np.ndarray, name: str) -> None:
    """Infinite values are an error, never missing."""
    size = max(values.max(), -values.min())
    if np.isinf(size):
        raise DataError(
            f"{name!r} is infinite in {np.isinf(values).sum():,} of the rows, as log(0) or a "
            "division by zero would make it. Drop those rows or change the transformation."
        )
    if size >= _STATA_MISSING:
        raise DataError(
            f"{name!r} holds the codes of Stata's extended missing values. Make them NaN."
        )
    if size > 1e60 or 0 < size < 1e-60:
        raise DataError(f"{name!r} reaches {size:.0e}, too extreme to compute with. Rescale it.")


def nonnegative_numbers(values: pd.Series, what: str) -> np.ndarray:
    """Weights as floats, which may still be missing."""
    if values.dtype != float:
        cause = f" {VALUE_LABELS}" if isinstance(values.dtype, pd.CategoricalDtype) else ""
        raise DataError(f"{what} must be numbers. Convert them with pandas.to_numeric.{cause}")
    if count := int(((values < 0) | np.isinf(values)).sum()):
        raise DataError(
            f"{what} are negative or infinite in {count:,} rows. Fix or drop those rows."
        )
    return values.to_numpy(copy=True)
