"""Compute the factors of a formula from the data, and choose the estimation sample.

A factor, such as `educ`, `np.log(wage)` or `C(region)`, evaluates to `Categories` or `Numbers`.
`complete_rows` evaluates every factor and keeps the observations that have them all.
`depends_on_other_rows` tells whether a factor is safe to compute on new data. Both use
`_Evaluation`, which runs the code of one factor as the user would have run it on the columns.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, FormulaError, IVQRError, listing
from .data import (
    VALUE_LABELS,
    UserFrame,
    as_categories,
    as_typed,
    clean,
    refuse_infinite,
    refuse_numbers_as_text,
    refuse_other_type,
)
from .expression import AS_NUMBER, AS_TRUTH, Expression, Step
from .formulaic_adapter import (
    TRANSFORMS,
    categorical_factor,
    categorical_settings,
    numerical_factor,
    run_code,
    split_columns,
    unwrapped,
)
from .panel import lag, lead

# Distinct values of a text factor. With more, the code may have done arithmetic on text by mistake.
_MANY_LEVELS = 20
_ROUNDING = 1e-9  # A relative difference. Smaller ones come from adding in another order.


_COLUMN_TYPES = (pd.Series, list, pd.Categorical, pd.Index, np.ndarray)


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
        """Fix the categories: the user's, else the fitted `levels`, else the ones that occur."""
        values = as_categories(self.values, label)
        allowed = levels if self.levels is None else list(self.levels)
        if allowed is not None:
            if all(isinstance(level, bool | np.bool_) for level in allowed):
                values = values.rename_categories({0: False, 1: True})
            if unseen := list(map(repr, values.categories[~values.categories.isin(allowed)])):
                source = "is not in the estimation sample" if levels else "levels= leaves out"
                raise DataError(
                    f"{label!r} has a category that {source}: {listing(unseen)}. Drop the "
                    "observations in such categories, or recode them as one of "
                    f"{listing(map(repr, allowed))}."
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


Values = dict[str, Categories | Numbers]


class Complete(NamedTuple):
    """The values of every factor, for the observations that have no missing value."""

    values: Values
    kept: np.ndarray
    invalid: dict[str, int]  # Observations lost to each transformation, such as log(-1).


def complete_rows(
    expressions: dict[str, Expression], data: UserFrame, usable: np.ndarray
) -> Complete:
    """Evaluate every factor, and keep the `usable` observations for which all are defined.

    Factors that estimate something from the data, such as center(x), are evaluated last, so that
    they see only the estimation sample.
    """
    runs = {code: _Evaluation(each, data) for code, each in expressions.items()}
    present = np.logical_and.reduce([usable, *(~run.absent for run in runs.values())])
    kept = np.logical_and.reduce([present, *(~run.undefined for run in runs.values())])
    values: Values = {}
    seen, invalid = {}, {}
    for code in sorted(runs, key=lambda code: expressions[code].learns):
        expression, missing = expressions[code], runs[code].undefined.copy()
        if kept.any():
            seen[code] = kept if expression.learns else np.ones(len(data), dtype=bool)
            values[code] = runs[code].result(kept if expression.learns else None)
            missing[kept if expression.learns else slice(None)] |= values[code].missing()
        ends_in_shift = bool(expression.steps) and expression.steps[-1].shifts
        if (lost := int((missing & present).sum())) and not ends_in_shift:
            invalid[expression.label] = lost
        kept = kept & ~missing
    if not kept.any():
        _refuse_empty(list(runs.values()), invalid, len(data))
    for code, value in values.items():
        values[code] = value = value if kept.all() else value.take(kept[seen[code]])
        for numbers in value.values.values() if isinstance(value, Numbers) else ():
            refuse_infinite(numbers, expressions[code].label)
    return Complete(values, kept, invalid)


def _refuse_empty(runs: list[_Evaluation], invalid: dict[str, int], nobs: int) -> None:
    for run in runs:
        if gap := run.expression.state.get("lag", {}).get("gap"):
            raise DataError(f"No observations are left. The lag in {run.expression.label!r} {gap}")
    counts = {
        run.expression.inputs[name]: int(gaps.sum())
        for run in runs
        for name, gaps in run.gaps.items()
    } | invalid
    worst = sorted(filter(counts.get, counts), key=lambda name: -counts[name])
    causes = listing(f"{name} ({counts[name]:,})" for name in worst)
    raise DataError(
        f"No observations are left of {nobs:,} once missing values and zero weights are dropped. "
        + (f"Missing values by variable: {causes}. " if causes else "")
        + "Check the data, or leave out the variable with the most missing values."
    )


def depends_on_other_rows(expression: Expression, fitted_on: UserFrame, new: UserFrame) -> bool:
    """Whether a factor's values change when the original and the new data are pooled.

    The values of x - x.mean() do, so a prediction would not use the variable that was fitted.
    """
    if not expression.steps or expression.shifts:
        return False

    def values(data: UserFrame) -> pd.DataFrame:
        run = _Evaluation(expression, data)
        rows = ~run.undefined if expression.learns else None
        found = run.result(rows).values
        return pd.DataFrame(found if isinstance(found, dict) else {0: found.astype(object)})

    names = set(expression.inputs.values())
    try:
        frames = [
            pd.DataFrame({name: each.column(name) for name in names}) for each in (fitted_on, new)
        ]
        if frames[0].equals(frames[1]):
            return False
        apart = pd.concat([values(fitted_on), values(new)], ignore_index=True)
        pooled = values(UserFrame(pd.concat(frames)))
    except (ValueError, TypeError):  # Code that is tied to one frame's length cannot be pooled.
        return False
    if all(dtype.kind == "f" for dtype in apart.dtypes):
        scale = np.nanmax(np.abs(apart))
        return not np.allclose(apart, pooled, _ROUNDING, _ROUNDING * scale, equal_nan=True)
    return not apart.equals(pooled)


# --------------------------------------------------------------------------------------------------
# Run the code of one factor.


class _Evaluation:
    """The evaluation of one factor on one frame. Every step but the last runs on construction.

    `absent` marks the observations that lack an input or a lag. They are found before the code
    runs, because I(x > 0) would turn a missing x into False. `undefined` also marks the
    observations for which a step gave a missing value.
    """

    def __init__(self, expression: Expression, data: UserFrame) -> None:
        self.expression, self.data = expression, data
        read = as_typed if expression.steps else clean
        self.values: dict[str, Any] = {
            name: read(data.column(source)) for name, source in expression.inputs.items()
        }
        for name, constant in expression.compared:
            refuse_other_type(self.values[name], constant, expression.label)
        self.gaps = {name: values.isna().to_numpy() for name, values in self.values.items()}
        self._absent, self._undefined = dict(self.gaps), dict(self.gaps)
        for step in expression.steps[:-1]:
            with self._explained():
                self._take(step)
        reads = list(self.gaps)
        if expression.steps:
            reads = [] if expression.steps[-1].shifts else expression.steps[-1].reads
        self.absent = self._any(self._absent, reads)
        self.undefined = self._any(self._undefined, reads)

    def result(self, rows: np.ndarray | None = None) -> Categories | Numbers:
        """Return the factor's values for all observations, or for the ones that `rows` marks."""
        expression = self.expression
        index = self.data.index if rows is None else self.data.index[rows]
        inputs = {source: self.values[name] for name, source in expression.inputs.items()}
        with self._explained():
            if not expression.steps:
                (value,) = inputs.values()
                return _classify(value, expression.label, inputs, lambda values: values)
            value = self._run(expression.steps[-1], rows)
            return _classify(value, expression.label, inputs, partial(self._aligned, index=index))

    def _take(self, step: Step) -> None:
        reads = [] if step.shifts else step.reads
        absent = self._any(self._absent, reads)
        undefined = self._any(self._undefined, reads)
        rows = ~undefined if step.learns else None
        value = self._run(step, rows)
        index = self.data.index
        is_column = isinstance(value, _COLUMN_TYPES) and np.ndim(value) == 1
        if is_column and (not step.is_outside or _covers(value, index)):
            value = self._aligned(value, index if rows is None else index[rows])
            if rows is not None:
                by_position = value.set_axis(np.flatnonzero(rows))
                value = by_position.reindex(range(len(rows))).set_axis(index)
            lost = value.isna().to_numpy() & (not self.expression.fills)
            absent = absent | (lost & (step.shifts or step.is_outside))
            undefined = undefined | lost
        self.values[step.name] = value
        self._absent[step.name], self._undefined[step.name] = absent, undefined

    def _run(self, step: Step, rows: np.ndarray | None) -> Any:
        """The step's value, with integers and booleans as such unless their arithmetic goes wrong.

        NumPy's integers overflow silently, and True + True is True. So the code also runs on
        floats, and where the two disagree, Python's own exact integers decide.
        """
        given = {name: self._operand(name, step, rows) for name in step.reads}
        exact = [
            name
            for name, each in given.items()
            if isinstance(each, pd.Series) and each.dtype.kind in "iub"
        ]

        def attempt(kind: type) -> Any:
            recast = {name: _recast(given[name], kind) for name in exact}
            with contextlib.suppress(Exception):  # The user's code can raise anything.
                return self._execute(step, given | recast)

        if not exact:
            return self._execute(step, given)
        try:
            typed = self._execute(step, given)
        except Exception:
            if (floats := attempt(float)) is None:
                raise
            return floats
        if not _is_numeric(typed) or (floats := attempt(float)) is None or _agree(typed, floats):
            return typed
        return floats if (settled := attempt(object)) is None else settled

    def _operand(self, name: str, step: Step, rows: np.ndarray | None) -> Any:
        values = self.values[name]
        if not isinstance(values, pd.Series):
            return values if rows is None or np.shape(values)[:1] != rows.shape else values[rows]
        if step.shifts and not self.expression.fills and self._undefined[name].any():
            values = values.mask(self._undefined[name])
            values = as_typed(values) if values.dtype == object else values
        return values if rows is None else values[rows]

    def _execute(self, step: Step, given: dict[str, Any]) -> Any:
        state = self.expression.state
        calendar = state.setdefault("lag", {})
        names = {**TRANSFORMS, "C": Categories}
        names |= {"lag": partial(lag, calendar), "lead": partial(lead, calendar)}
        names |= {AS_TRUTH: _as_truth, AS_NUMBER: _as_number}
        # The user's code may write to its inputs, so it gets copies.
        copies = {
            name: each.copy() if isinstance(each, pd.Series) else each
            for name, each in given.items()
        }
        with np.errstate(all="ignore"):  # Undefined values are reported later, by term.
            return run_code(step.code, {**names, **self.expression.outside, **copies}, state)

    def _aligned(self, value: Any, index: pd.Index) -> pd.Series:
        """Return one value for each observation, matched by index if the value has an index."""
        if isinstance(value, pd.Series) and not value.index.equals(index):
            outside = self.expression.outside.values()
            # A function that wraps an array in a new Series numbers the values by position.
            is_numbered = isinstance(value.index, pd.RangeIndex) and value.index.equals(
                pd.RangeIndex(len(index))
            )
            has_labels = value.index.is_unique and index.isin(value.index).all()
            brings_labels = any(isinstance(each, pd.Series | pd.DataFrame) for each in outside)
            if has_labels and (brings_labels or not is_numbered):
                value = value.loc[index]
            elif not is_numbered:
                raise ValueError("the index of the result does not match the index of the data")
        if np.shape(value) != (len(index),):
            raise ValueError(
                f"the term must give one value for each of the {len(index):,} observations"
            )
        return pd.Series(value).set_axis(index)

    def _any(self, masks: dict[str, np.ndarray], names: list[str]) -> np.ndarray:
        nothing = np.zeros(len(self.data), bool)
        return np.logical_or.reduce([nothing, *(masks[name] for name in names)])

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn whatever the user's code raises into an error that names the likeliest cause."""
        expression = self.expression
        try:
            yield
        except IVQRError:
            raise
        except Exception as error:
            for name in expression.unknown:
                where = f"The data have no column {name!r}, used in {expression.label!r}."
                raise DataError(f"{where} {self.data.advice(name)}") from None
            advice = "Correct the term, or compute the term as a column first."
            for name, source in expression.inputs.items():
                refuse_numbers_as_text(self.values[name], source)
                if isinstance(self.values[name].dtype, pd.CategoricalDtype):
                    advice = f"{source!r} is categorical. {VALUE_LABELS}"
            reason = f"{type(error).__name__}: {str(error).rstrip('.')}"
            raise FormulaError(
                f"Cannot evaluate {expression.label!r}: {reason}. {advice}"
            ) from error


def _classify(
    value: Any, label: str, inputs: dict[str, pd.Series], aligned: Callable[[Any], pd.Series]
) -> Categories | Numbers:
    """Read a factor's result as numbers or categories. `aligned` matches it to the observations."""

    def cleaned(part: Any, exact: bool = False) -> pd.Series:
        return clean(aligned(unwrapped(part)), exact)

    if (settings := categorical_settings(value)) is not None:
        value = Categories(value, *settings)
    if isinstance(value, Categories):
        return replace(value, values=cleaned(value.values, exact=True))
    if isinstance(value, pd.DataFrame | dict) or np.ndim(value) == 2:
        split, metadata = split_columns(value)
        columns = {key: cleaned(part).to_numpy(float) for key, part in split.items()}
        return Numbers(columns, metadata)
    series = cleaned(value)
    if series.dtype == float:
        return Numbers({None: series.to_numpy()})
    if series.dtype.kind in "mM":
        raise DataError(
            f"{label!r} holds dates or times. Convert the variable to a number, such as the year, "
            f"or write C({label}) for a dummy for each value."
        )
    if series.nunique() > _MANY_LEVELS:  # As in I(text * 2).
        for name, values in inputs.items():
            refuse_numbers_as_text(values, name)
    refuse_numbers_as_text(series, label)
    return Categories(series)


def _covers(column: Any, index: pd.Index) -> bool:
    """Whether a column has a value for each observation, by index or by position."""
    if isinstance(column, pd.Series) and not column.index.equals(index):
        return column.index.is_unique and bool(index.isin(column.index).all())
    return len(column) == len(index)


def _as_truth(value: Any) -> Any:
    """Convert a dummy to booleans. Other integers keep their bitwise meaning."""
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype.kind not in "iufO":
        return value
    known = np.asarray(value[pd.notna(value)])
    return value == 1 if np.isin(known, [0, 1]).all() else value


def _as_number(value: Any) -> Any:
    """Convert booleans to integers, because NumPy's True + True is True."""
    return value * 1 if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


def _recast(values: pd.Series, kind: type) -> pd.Series:
    return pd.Series(values.to_numpy(dtype=kind, na_value=np.nan), values.index, kind, values.name)


def _is_numeric(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    return kind in "iubf" or isinstance(value, pd.DataFrame | dict)


def _agree(one: Any, other: Any) -> bool:
    try:
        first, second = (
            pd.DataFrame(each).to_numpy(float, na_value=np.nan) for each in (one, other)
        )
    except (TypeError, ValueError):
        return True  # Not numbers, so no arithmetic can have gone wrong.
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)
