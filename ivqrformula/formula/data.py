"""The user's frame as it was when the model was built, read one column at a time."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from ..errors import DataError, OptionError, suggestion
from .columns import clean, from_arrow

_SEPARATORS = {";": "';'", "\t": r"'\t'", ",": "','", "|": "'|'", " ": r"r'\s+'"}
_TITLE_ROWS = 10  # How far down a misplaced header is looked for.


class UserFrame:
    """A pandas frame, or any that narwhals reads. Index levels can be read as columns."""

    def __init__(self, given: Any, has_index: bool = True) -> None:
        # Without an index of the user's own, `index` only numbers the observations.
        self.has_index = has_index and carries_index(given)
        if isinstance(given, Mapping) or getattr(getattr(given, "dtype", None), "names", None):
            try:
                given = pd.DataFrame(given)
            except ValueError as error:
                raise DataError(f"Give every column of data the same length: {error}") from None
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
        """The one column of that name, on the frame's index."""
        if name not in self:
            raise DataError(f"The data have no column {name!r}. {self.advice(name)}")
        if self.names.count(name) > 1:
            raise DataError(
                f"The column name {name!r} is repeated in the data. Rename or drop one."
            )
        if name not in self.names:
            return pd.Series(self.index.get_level_values(self.levels[name]), self.index, name=name)
        if isinstance(self._frame, nw.DataFrame):
            return _series(self._frame.get_column(name))
        return self._frame.iloc[:, self.names.index(name)].rename(name)

    def interacted(self, name: str) -> list[str]:
        """The columns that `a^b` stands for, or the one column of that very name."""
        return [name] if name in self else [part.strip() for part in name.split("^")]

    def indexed_by(self, names: list[str]) -> UserFrame:
        """The same columns, under an index made of those named."""
        index = pd.MultiIndex.from_arrays([self.column(name) for name in names])
        columns = {name: self.column(name).array for name in [*self.levels, *self.names]}
        return UserFrame(pd.DataFrame(columns, index))

    def advice(self, name: str) -> str:
        """Why a column may be missing."""
        for separator, spelled in _SEPARATORS.items():
            is_whole_row = len(self.names) == 1 or separator != " "
            if is_whole_row and any(name in _fields(each, separator) for each in self.names):
                return (
                    "It is part of a longer name: the file was read with the wrong separator. "
                    f"Read it with sep={spelled}."
                )
        head = self._frame.head(_TITLE_ROWS)
        if isinstance(head, nw.DataFrame):
            rows = head.rows()
        else:
            rows = head.reset_index(allow_duplicates=True).to_numpy().tolist()
        for number, row in enumerate(rows):
            if any(isinstance(cell, str) and cell.strip() == name for cell in row):
                return (
                    f"The name stands in row {number + 1} of the data, so the file may have a "
                    "title row above its header. Read it with skiprows= or header=."
                )
        return suggestion(name, [*self.names, *self.levels])


def _fields(text: str, separator: str) -> list[str]:
    return [each.strip(' "') for each in text.split(separator)] if separator in text else []


def carries_index(data: Any) -> bool:
    """Only pandas labels its observations. Everything else is read by position."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(each, pd.DataFrame | pd.Series) for each in parts)


def _foreign(data: Any) -> Any:
    """Another library's frame or series in narwhals' wrapper, or None."""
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


def as_pandas(data: Any) -> Any:
    """Another library's frame or series as pandas'; anything else as it is."""
    wrapped = _foreign(data)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _series(wrapped.get_column(name)) for name in wrapped.columns})
    return data if wrapped is None else _series(wrapped)


def _series(column: nw.Series[Any]) -> pd.Series:
    """narwhals' own to_pandas needs pyarrow, and turns large ids beside a null into floats."""
    values: Any
    native = column.to_native()
    if column.dtype == nw.Enum:  # Which levels narwhals reports depends on its version.
        values = pd.Categorical(column.to_list(), list(native.dtype.categories), ordered=True)
    elif column.dtype == nw.Categorical and column.implementation.is_pyarrow():
        values = from_arrow(native)
    elif column.dtype in (nw.Int128, nw.UInt128, nw.Categorical):
        values = np.array(column.to_list(), dtype=object)
    elif column.dtype.is_integer() and column.null_count():
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    else:
        values = column.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values), name=column.name or None)


def per_row(given: Any, what: str, data: UserFrame, kept: np.ndarray | None) -> pd.Series:
    """A column name or an array, as one value for each observation or for each `kept` one."""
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
    return clean(
        given if len(given) == rows.sum() else given[rows], exact_integers=what == "clusters"
    )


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
    """The Series in the order of the data. One of the wrong length is left to the caller."""
    used = data.index[rows]
    if given.index.equals(data.index) or given.index.equals(used):
        return given
    can_match = data.has_index and data.index.is_unique and given.index.is_unique
    if can_match and used.isin(given.index).all():
        return given.loc[used]
    if len(given) in (len(data), len(used)):
        cause = (
            "does not match the data's"
            if data.has_index
            else "cannot be matched, because the data have none"
        )
        raise DataError(
            f"The index of {what} {cause}. Pass {what}.to_numpy() if the observations are in the "
            "same order."
        )
    return given
