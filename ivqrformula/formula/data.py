"""Read the user's data, from pandas, Polars or Arrow, without changing them.

`UserFrame` holds a copy of the data and hands out one column at a time. `per_row` matches an
option, such as the weights, to the observations. `clean` and the functions after it convert a
column to numbers or categories. The checks at the end refuse data that would give a wrong model.
"""

from __future__ import annotations

import numbers
import re
import sys
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import DataError, OptionError, listing, suggestion

MAX_COLUMNS = 5_000  # Of a design matrix. The time of a fit grows with their square, or faster.
MAX_CELLS = 10**9  # Observations times columns: 8 GB as float64.
_EXACT_INTEGERS = 2**53  # float64 holds every whole number up to here, and merges larger ones.
_INT64_END = 2**63  # The first whole number that int64 cannot hold.
# In a variable's units. Within these limits its fourth power still fits in float64.
_MIN_MAGNITUDE, _MAX_MAGNITUDE = 1e-60, 1e60
_FLOAT32_RANGE = 1e38  # In a variable's units. A cast to float32 overflows soon after.
# Values that are inspected to tell how a column was stored. A sample keeps large data fast.
_PRECISION_SAMPLE, _TEXT_SAMPLE = 2_000, 5_000
_LAST_BITS = 3  # Of a mantissa. If they are zero throughout, values such as 0.25 were not rounded.

_NUMBER_AS_TEXT = re.compile(
    r"[\s$€£¥₹(+\-−–]*[.,]?\d[\d\s.,']*(e[+-]?\d+)?[\s%)$€£¥₹\-−–]*", re.IGNORECASE
)
VALUE_LABELS = (
    "Stata's value labels turn numbers into categories; pandas.read_stata(..., "
    "convert_categoricals=False) keeps them as numbers."
)
_STATA_MISSING = 2.0**1023  # A double from here up is one of Stata's missing values.
_MISSING_AS_TEXT = re.compile(r"\.[a-z]?|#?n/?a|nan|null|none|-|\?", re.IGNORECASE)

_SEPARATORS = {";": "';'", "\t": r"'\t'", ",": "','", "|": "'|'", " ": r"r'\s+'"}
_TITLE_ROWS = 10  # Rows searched for a misplaced header. A title takes only a few.


# --------------------------------------------------------------------------------------------------
# The data frame.


class UserFrame:
    """A copy of the user's data frame, from pandas or any library that narwhals reads.

    Later edits to the user's frame do not reach the copy. Index levels can be read as columns.
    """

    def __init__(self, given: Any, has_index: bool = True) -> None:
        # Without an index of the user's own, `index` only numbers the observations.
        self.has_index = has_index and carries_index(given)
        if isinstance(given, Mapping) or getattr(getattr(given, "dtype", None), "names", None):
            try:
                given = pd.DataFrame(given)
            except ValueError as error:
                raise DataError(
                    f"The columns of data do not form a data frame ({error}). Give every column "
                    "the same length."
                ) from None
        self._frame: Any = _foreign(given)
        if isinstance(self._frame, nw.DataFrame):
            self._frame, self.index = self._frame.clone(), pd.RangeIndex(len(self._frame))
        elif isinstance(given, pd.DataFrame):
            # A shallow copy would still follow edits to the arrays that the frame was built on.
            self._frame = given.copy(deep=True)
            self._frame.index = self.index = given.index.copy(deep=True)
        else:
            raise DataError(
                f"data must be a pandas or Polars DataFrame or an Arrow table, not "
                f"{type(given).__name__}."
            )
        self.names = [str(name) for name in self._frame.columns]
        self.levels = {
            str(name): at for at, name in enumerate(self.index.names) if name is not None
        }

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.names or name in self.levels

    def column(self, name: str) -> pd.Series:
        """Return the column or index level of that name, on the frame's index."""
        if name not in self:
            raise DataError(f"The data have no column {name!r}. {self.advice(name)}")
        if self.names.count(name) > 1:
            raise DataError(
                f"The column name {name!r} is repeated in the data. Rename or drop one of the "
                "columns."
            )
        if name not in self.names:
            return pd.Series(self.index.get_level_values(self.levels[name]), self.index, name=name)
        if isinstance(self._frame, nw.DataFrame):
            return _series(self._frame.get_column(name))
        return self._frame.iloc[:, self.names.index(name)].rename(name)

    def interacted(self, name: str) -> list[str]:
        """Return the columns that `a^b` stands for, unless a column is itself named `a^b`."""
        return [name] if name in self else [part.strip() for part in name.split("^")]

    def indexed_by(self, names: list[str]) -> UserFrame:
        """Return the same data, with the named columns as the index."""
        index = pd.MultiIndex.from_arrays([self.column(name) for name in names])
        columns = {name: self.column(name).array for name in [*self.levels, *self.names]}
        return UserFrame(pd.DataFrame(columns, index))

    def advice(self, name: str) -> str:
        """Return a sentence that gives the likeliest reason why the data have no such column."""
        for separator, spelled in _SEPARATORS.items():
            is_whole_row = len(self.names) == 1 or separator != " "
            joined = [each.split(separator) for each in self.names if separator in each]
            if is_whole_row and any(name == part.strip(' "') for parts in joined for part in parts):
                return (
                    "The name is part of a longer column name, so the file was probably read with "
                    f"the wrong separator. Read the file with sep={spelled}."
                )
        head = self._frame.head(_TITLE_ROWS)
        if isinstance(head, nw.DataFrame):
            rows = head.rows()
        else:
            rows = head.reset_index(allow_duplicates=True).to_numpy().tolist()
        for number, row in enumerate(rows):
            if any(isinstance(cell, str) and cell.strip() == name for cell in row):
                return (
                    f"The name appears in row {number + 1} of the data frame, so the file may have "
                    "a title row above its header. Read the file with skiprows= or header=."
                )
        return suggestion(name, [*self.names, *self.levels])


def carries_index(data: Any) -> bool:
    """Whether the data have a pandas index. Data from other libraries are matched by position."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(each, pd.DataFrame | pd.Series) for each in parts)


def as_pandas(data: Any) -> Any:
    """Convert another library's frame or series to pandas, and return anything else unchanged."""
    wrapped = _foreign(data)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _series(wrapped.get_column(name)) for name in wrapped.columns})
    return data if wrapped is None else _series(wrapped)


def _foreign(data: Any) -> Any:
    """Wrap another library's frame or series with narwhals. Return None for anything else."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return None
    if arrow := sys.modules.get("pyarrow"):  # narwhals reads only Arrow's chunked containers.
        if isinstance(data, arrow.RecordBatch):
            data = arrow.Table.from_batches([data])
        elif isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _series(column: nw.Series[Any]) -> pd.Series:
    """Convert a column to pandas.

    narwhals' own to_pandas needs pyarrow, and turns large identifiers into floats if one is
    missing.
    """
    values: Any
    native = column.to_native()
    if column.dtype == nw.Enum:  # Which levels narwhals reports depends on its version.
        values = pd.Categorical(column.to_list(), list(native.dtype.categories), ordered=True)
    elif column.dtype == nw.Categorical and column.implementation.is_pyarrow():
        values = _from_arrow(native)
    elif column.dtype in (nw.Int128, nw.UInt128, nw.Categorical):
        values = np.array(column.to_list(), dtype=object)
    elif column.dtype.is_integer() and column.null_count():
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    else:
        values = column.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values), name=column.name or None)


def _from_arrow(column: Any) -> np.ndarray | pd.Categorical:
    """Convert an Arrow column of text or categories, since pandas cannot use every such type."""
    if not hasattr(column.type, "ordered"):
        return np.fromiter(column.to_pylist(), dtype=object)
    # An unordered dictionary lists its categories as they first occur, which is arbitrary.
    return column.to_pandas().array if column.type.ordered else pd.Categorical(column.to_pylist())


# --------------------------------------------------------------------------------------------------
# Options that have one value for each observation.


def per_row(given: Any, what: str, data: UserFrame, kept: np.ndarray | None) -> pd.Series:
    """Read a column name or an array as one value for each observation, or for each `kept` one."""
    if isinstance(given, str):
        if not data.names and given not in data:
            raise OptionError(f"{what} can be a column name only with from_formula. Pass an array.")
        given = data.column(given)
    rows = np.ones(len(data), dtype=bool) if kept is None else kept
    if carries_index(given):
        given = _matched_by_index(_one_column(given, what), what, data, rows)
    else:
        given = _one_column(as_pandas(given), what)
    if len(given) not in (len(data), rows.sum()):
        also = f" (or the {rows.sum():,} that are used)" if not rows.all() else ""
        raise DataError(
            f"{what} has length {len(given):,}. Give one value for each of the {len(data):,} "
            f"observations{also}."
        )
    used = given if len(given) == rows.sum() else given[rows]
    return clean(used, exact_integers=what == "clusters")


def _one_column(given: Any, what: str) -> pd.Series:
    if isinstance(given, pd.Series):
        return given
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        return given.iloc[:, 0]
    if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given, name=what)  # NumPy would lose the order of categories.
    array = np.asanyarray(given, dtype=object if isinstance(given, list) else None)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise OptionError(f"{what} must be a column name or one value for each observation.")
    return pd.Series(array.ravel() if np.ma.isMA(array) else np.ravel(array), name=what)


def _matched_by_index(given: pd.Series, what: str, data: UserFrame, rows: np.ndarray) -> pd.Series:
    """Put a Series in the order of the data. The caller reports a Series of the wrong length."""
    used = data.index[rows]
    if given.index.equals(data.index) or given.index.equals(used):
        return given
    can_match = data.has_index and data.index.is_unique and given.index.is_unique
    if can_match and used.isin(given.index).all():
        return given.loc[used]
    if len(given) in (len(data), len(used)):
        cause = "does not match the data's"
        if not data.has_index:
            cause = "cannot be matched, because the data have none"
        raise DataError(
            f"The index of {what} {cause}. Pass {what}.to_numpy() if the observations are in the "
            "same order."
        )
    return given


# --------------------------------------------------------------------------------------------------
# A column as numbers or as categories.


def clean(values: pd.Series, exact_integers: bool = False) -> pd.Series:
    """Return numbers as float64, text as objects and blank text as missing, on a plain index.

    Identifiers need `exact_integers`, because float64 merges whole numbers beyond 2**53.
    """
    if values.dtype == float:
        return pd.Series(values.to_numpy(), name=values.name, copy=False)
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "OUV":
        values = pd.Series(_from_arrow(values.array.__arrow_array__()), name=values.name)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "mM":
        return values.copy()
    if values.dtype.kind == "c":
        raise DataError(
            f"{values.name!r} holds complex numbers. Pass the real part of the variable."
        )
    if not (types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype)):
        values = pd.Series(values.to_numpy(dtype=object), dtype=object, name=values.name)
        _refuse_stata_missing(values)
        try:
            distinct = values.dropna().unique()
        except TypeError:
            raise DataError(
                f"{values.name!r} holds lists or similar objects. Give each observation a single "
                "number or label."
            ) from None
        blanks = [text for text in distinct if isinstance(text, str) and not text.strip()]
        values = values.where(values.notna() & ~values.isin(blanks), np.nan)
        real = (numbers.Number, np.bool_)
        if sum(isinstance(value, real) for value in distinct) < len(distinct) - len(blanks):
            return values.astype(object)
    floats = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if exact_integers and values.dtype.kind != "f" and (np.abs(floats) > _EXACT_INTEGERS).any():
        return values.astype(object)
    return pd.Series(floats, name=values.name, copy=False)


def as_typed(values: pd.Series) -> pd.Series:
    """Clean a column for the code in a formula, which must still see integers and booleans."""
    kind = values.dtype.kind
    if values.dtype == object:
        kind = {"integer": "i", "boolean": "b"}.get(types.infer_dtype(values), "O")
    if kind not in "iub" or (kind != "b" and values.notna().any() and values.max() >= _INT64_END):
        return clean(values, exact_integers=True).set_axis(values.index)
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if values.isna().any():
        return values.astype("boolean" if kind == "b" else "Int64")
    return values.astype(bool if kind == "b" else np.int64)


def as_categories(values: pd.Series, name: str) -> pd.Categorical:
    """Return the categories that occur, sorted unless they have an order. 1.0 is labelled 1."""
    categories = pd.Categorical(values).remove_unused_categories()
    levels = categories.categories
    _refuse_stored_twice(levels, name)
    is_exact = levels.dtype.kind == "f" and (np.abs(levels) < _EXACT_INTEGERS).all()
    if is_exact and (levels % 1 == 0).all():
        return categories.rename_categories(levels.astype(np.int64))
    return categories


def group_codes(values: pd.Series | pd.Index, name: str) -> np.ndarray:
    """Number the groups in order of appearance. A missing value gets -1."""
    codes, levels = pd.factorize(values)
    _refuse_stored_twice(pd.Index(np.asarray(levels)), name)
    return codes


def nonnegative_numbers(values: pd.Series, what: str) -> np.ndarray:
    """Return weights as floats. Negative or infinite weights are refused, and missing ones stay."""
    if values.dtype != float:
        cause = f" {VALUE_LABELS}" if isinstance(values.dtype, pd.CategoricalDtype) else ""
        raise DataError(f"{what} must be numbers. Convert them with pandas.to_numeric.{cause}")
    if count := int(((values < 0) | np.isinf(values)).sum()):
        raise DataError(
            f"{what} are negative or infinite for {counted(count)}. Correct the weights, or drop "
            "the observations with such weights."
        )
    return values.to_numpy(copy=True)


def precision(values: pd.Series) -> float:
    """Return the relative rounding error of a column that was stored as float32 or float16, or 0.

    The precision is read from the values, because a later conversion to float64 hides the type but
    keeps the rounding. Whole numbers and short fractions, such as 0.25, were not rounded.
    """
    if values.dtype.kind != "f":
        return 0.0
    sample = values.iloc[:: 1 + len(values) // _PRECISION_SAMPLE].dropna().to_numpy(dtype=float)
    if not len(sample) or np.abs(sample).max() > _FLOAT32_RANGE:
        return 0.0
    for kind in (np.float16, np.float32) if values.dtype == np.float16 else (np.float32,):
        digits = np.finfo(kind).nmant
        last_bits = np.frexp(sample)[0] * 2.0 ** (digits - _LAST_BITS) % 1
        is_whole = (sample % 1 == 0) & (np.abs(sample) < 2.0**digits)
        if (sample.astype(kind) == sample).all() and last_bits[~is_whole].any():
            return 2.0**-digits
    return 0.0


# --------------------------------------------------------------------------------------------------
# Data that are refused.


def counted(count: int, noun: str = "observation") -> str:
    """A count with its noun, as in "1 observation" or "1,200 observations"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def refuse_oversized(nobs: int, widths: dict[str, int]) -> None:
    """Refuse a design matrix that would not fit in memory, before it is built."""
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * nobs > MAX_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"The design matrix would have {counted(nobs)} and about {total:,} columns, "
            f"{widths[widest]:,} of them from {widest!r}. The size limit is {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. Use coarser categories or fewer observations, or "
            "absorb the fixed effects, as in y ~ x | firm."
        )


def refuse_infinite(values: np.ndarray, name: str) -> None:
    """Refuse infinite and extreme values. They are never dropped as if they were missing."""
    size = max(values.max(), -values.min())
    if np.isinf(size):
        raise DataError(
            f"{name!r} is infinite for {counted(np.isinf(values).sum())}. The usual cause is "
            "log(0) or a division by zero. Drop the observations with infinite values, or change "
            "the transformation."
        )
    if size >= _STATA_MISSING:
        raise DataError(
            f"{name!r} holds the numeric codes of Stata's extended missing values. Replace the "
            "codes with NaN."
        )
    if size > _MAX_MAGNITUDE or 0 < size < _MIN_MAGNITUDE:
        raise DataError(
            f"The largest absolute value of {name!r} is {size:.0e}, which is too extreme to "
            "compute with. Rescale the variable."
        )


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    """Refuse text that is mostly numbers, which would otherwise get a dummy for each number."""
    if values.dtype != object:
        return
    distinct = [str(value).strip() for value in values.dropna().unique()[:_TEXT_SAMPLE]]
    words = [text for text in distinct if not _MISSING_AS_TEXT.fullmatch(text)]
    if not words or 2 * sum(bool(_NUMBER_AS_TEXT.fullmatch(text)) for text in words) <= len(words):
        return
    if codes := [text for text in distinct if re.fullmatch(r"\.[a-z]", text)]:
        raise DataError(
            f"{name!r} holds Stata's extended missing values, such as {codes[0]!r}, so its numbers "
            "were read as text. Convert the column with pandas.to_numeric(..., errors='coerce')."
        )
    odd = [text for text in distinct if not re.fullmatch(r"-?\d*\.?\d+", text)] or distinct
    raise DataError(
        f"{name!r} holds numbers stored as text, such as {listing(map(repr, odd[:3]))}. Convert "
        "the column with pandas.to_numeric, or read the file with decimal=, thousands= or "
        f"na_values=. If the values are categories, write C({name})."
    )


def refuse_other_type(values: pd.Series, constant: object, label: str) -> None:
    """Refuse a comparison of text with a number, which is false for every observation."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if isinstance(constant, str):
        dtype = values.cat.categories.dtype if is_categorical else values.dtype
        if dtype.kind in "iufb" and values.notna().any():
            raise DataError(
                f"{label!r} compares {values.name!r} with the text {constant!r}, but that column "
                "holds numbers. Compare the column with a number, without quotes."
            )
    elif isinstance(constant, numbers.Real) and (is_categorical or values.dtype == object):
        levels = list(values.cat.categories if is_categorical else values.dropna().unique())
        _refuse_stored_twice(pd.Index(levels), str(values.name))
        texts = [repr(level) for level in levels if isinstance(level, str)]
        if texts and constant not in levels:
            cause = f" {VALUE_LABELS}" if is_categorical else ""
            raise DataError(
                f"{label!r} compares {values.name!r} with the number {constant}, but that column "
                f"holds labels: {listing(texts)}. Compare the column with a label, as in "
                f"{values.name} == {texts[0]}.{cause}"
            )


def _refuse_stored_twice(levels: pd.Index, name: str) -> None:
    """Refuse a column that holds both 7 and '7', which would become two groups."""
    if not levels.inferred_type.startswith("mixed"):
        return
    texts = np.array([level for level in levels if isinstance(level, str)], dtype=object)
    stored = [level for level in levels if isinstance(level, numbers.Real)]
    if len(twins := texts[pd.Index(pd.to_numeric(texts, errors="coerce")).isin(stored)]):
        raise DataError(
            f"{name!r} holds the same value both as a number and as text, such as {twins[0]!r}, "
            "which would split one group in two. Give the column one type: read the column with "
            "dtype=str, or convert it with pandas.to_numeric."
        )


def _refuse_stata_missing(values: pd.Series) -> None:
    if types.infer_dtype(values) != "string" and "StataMissingValue" in {
        kind.__name__ for kind in set(map(type, values))
    }:
        raise DataError(
            f"{values.name!r} holds Stata's extended missing values (., .a to .z). Read the file "
            "without convert_missing=True, so that missing values become NaN."
        )
