"""The values of one factor of a formula, such as `educ`, `np.log(wage)` or `C(region)`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from . import columns
from .formulaic_adapter import (
    categorical_factor,
    categorical_settings,
    numerical_factor,
    split_columns,
    unwrapped,
)

_MANY_LEVELS = 20


@dataclass(frozen=True)
class Categories:
    """A categorical factor, with the arguments that C() was given."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True

    def missing(self) -> np.ndarray:
        return np.asarray(pd.isna(self.values))

    def take(self, rows: np.ndarray) -> Categories:
        return replace(self, values=self.values[rows])

    def coded(self, label: str, levels: list[Any] | None = None) -> Categories:
        """With its levels settled: the fitted `levels`, the user's, or those that occur."""
        values = columns.as_categories(self.values, label)
        allowed = levels if self.levels is None else list(self.levels)
        if allowed is not None:
            if all(isinstance(level, bool | np.bool_) for level in allowed):
                values = values.rename_categories({0: False, 1: True})
            if unseen := list(map(repr, values.categories[~values.categories.isin(allowed)])):
                source = "the fit did not see" if levels else "levels= leaves out"
                raise DataError(
                    f"{label!r} has a category that {source}: {listing(unseen)}. Drop those rows "
                    f"or recode them as one of {listing(map(repr, allowed))}."
                )
            values = values.set_categories(allowed)
        return replace(self, values=values, levels=list(values.categories))

    def for_formulaic(self) -> Any:
        return categorical_factor(self.values, self.contrasts, self.spans_intercept)


@dataclass(frozen=True)
class Numbers:
    """A numeric factor: one column under the key None, or the several of a spline."""

    values: dict[Any, np.ndarray]
    metadata: Any = None

    def missing(self) -> np.ndarray:
        return np.logical_or.reduce([np.isnan(values) for values in self.values.values()])

    def take(self, rows: np.ndarray) -> Numbers:
        return replace(self, values={key: values[rows] for key, values in self.values.items()})

    def for_formulaic(self) -> Any:
        return numerical_factor(self.values, self.metadata)


def classify(
    value: Any, label: str, inputs: dict[str, pd.Series], aligned: Callable[[Any], pd.Series]
) -> Categories | Numbers:
    """What a factor's code gave, as numbers or categories. `aligned` matches it to the rows."""

    def cleaned(part: Any, exact: bool = False) -> pd.Series:
        return columns.clean(aligned(unwrapped(part)), exact)

    if (settings := categorical_settings(value)) is not None:
        value = Categories(value, *settings)
    if isinstance(value, Categories):
        return replace(value, values=cleaned(value.values, exact=True))
    if isinstance(value, pd.DataFrame | dict) or np.ndim(value) == 2:
        split, metadata = split_columns(value)
        return Numbers(
            {key: cleaned(part).to_numpy(float) for key, part in split.items()}, metadata
        )
    series = cleaned(value)
    if series.dtype == float:
        return Numbers({None: series.to_numpy()})
    if series.dtype.kind in "mM":
        raise DataError(
            f"{label!r} holds dates or times. Convert it to a number, such as the year, or write "
            f"C({label}) for a dummy per value."
        )
    if series.nunique() > _MANY_LEVELS:  # As in I(text * 2).
        for name, values in inputs.items():
            columns.refuse_numbers_as_text(values, name)
    columns.refuse_numbers_as_text(series, label)
    return Categories(series)
