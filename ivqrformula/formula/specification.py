"""A model's checked columns, and the input that they came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..diagnostics.note import Labels, Note
from ..errors import OptionError
from ..estimation.censoring import NO_BOUNDS, Bounds
from ..estimation.problem import Problem
from . import arrays, columns
from .absorbed import Absorbed
from .blocks import Blocks
from .checks import checked
from .data import UserFrame, per_row
from .encoding import Encoder
from .instrument_names import named_instruments
from .size_limits import MAX_COLUMNS, refuse_oversized


class Source(NamedTuple):
    """What the user gave: a formula and its frame, or named arrays."""

    data: UserFrame  # Only an index, for a model from arrays.
    weights: np.ndarray | None  # For every input row.
    encoder: Encoder | None = None
    array_columns: arrays.ArrayColumns | None = None
    weights_name: str | None = None
    censored: tuple[Any, ...] = (None, None)

    @property
    def index(self) -> pd.Index:
        return self.data.index

    @property
    def formula(self) -> str | None:
        return None if self.encoder is None else self.encoder.formula


@dataclass(frozen=True, eq=False)
class Specification:
    """A model's labelled columns, and the arrays that the estimators work on."""

    dependent: pd.DataFrame
    exog: pd.DataFrame
    endog: pd.DataFrame
    instruments: pd.DataFrame
    instrument_terms: dict[str, list[str]]  # The columns that each term of the formula gave.
    weights: np.ndarray | None
    kept: np.ndarray  # A mask over the user's rows.
    source: Source
    problem: Problem
    notes: tuple[Note, ...]
    absorbed: Absorbed | None = None
    bounds: Bounds = NO_BOUNDS

    @property
    def index(self) -> pd.Index:
        return self.dependent.index

    @property
    def outcome_name(self) -> str:
        return str(self.dependent.columns[0])

    @property
    def endog_names(self) -> list[str]:
        return list(self.endog.columns)

    @property
    def instrument_names(self) -> list[str]:
        return list(self.instruments.columns)

    @property
    def param_names(self) -> list[str]:
        return self.exog.columns.tolist() + self.endog.columns.tolist()

    @property
    def labels(self) -> Labels:
        exog = [*[""] * self.nhidden, *self.exog.columns]
        return Labels(self.outcome_name, exog, self.endog_names, self.instrument_names)

    @property
    def effect_levels(self) -> dict[str, int]:
        """The number of levels of each absorbed set."""
        sets = [] if self.absorbed is None else self.absorbed.sets
        return {each.label: len(each.levels) for each in sets}

    @cached_property
    def constant_name(self) -> str | None:
        return constant_column(self.exog)

    @cached_property
    def ncensored(self) -> int:
        """The number of rows at a stated bound."""
        return int(np.count_nonzero(self.bounds.sides(self.problem.outcome)))

    @property
    def nhidden(self) -> int:
        """The leading columns of X that stand for smaller sets of absorbed effects."""
        return self.problem.effects.columns

    @property
    def listed_names(self) -> list[str] | None:
        """The controls as dummies would name them, if a C(firm) was absorbed only for speed."""
        encoder, names = self.source.encoder, self.exog.columns.tolist()
        if encoder is None or encoder.listed is None or self.absorbed is None:
            return None
        label, levels, _ = self.absorbed.groups
        if len(levels) > MAX_COLUMNS:
            return None
        before = sum(name in encoder.columns_before_listed for name in names)
        dummies = [f"{label}[T.{level}]" for level in levels[1:]]
        return ["Intercept", *names[:before], *dummies, *names[before:]]

    @cached_property
    def control_names(self) -> list[str]:
        """Every control that results can name."""
        return self.listed_names or self.exog.columns.tolist()

    @cached_property
    def all_names(self) -> list[str]:
        """Those of `params`."""
        return self.control_names + self.endog_names

    @cached_property
    def group_means(self) -> np.ndarray:
        """Of the hidden and the shown regressors, in each group of the largest set."""
        hidden = [] if self.absorbed is None else [self.absorbed.dummies.toarray()]
        columns = np.hstack([*hidden, self.exog.to_numpy(), self.endog.to_numpy()])
        return self.problem.effects.means(columns, self.problem.weights)

    def listed_exog(self) -> pd.DataFrame:
        """A copy of the controls, with those dummies."""
        if (names := self.listed_names) is None or self.absorbed is None:
            return self.exog.copy()
        refuse_oversized(len(self.index), {self.absorbed.groups.label: len(names)})
        is_own = np.isin(names, self.exog.columns)
        values = np.zeros((len(self.index), len(names)))
        values[np.arange(len(values)), np.flatnonzero(~is_own)[self.absorbed.groups.codes]] = 1
        values[:, 0], values[:, is_own] = 1, self.exog
        return pd.DataFrame(values, self.index, names, copy=False)

    def exog_with_dummies(self) -> pd.DataFrame:
        """A copy of the controls, with a dummy for every absorbed effect."""
        if self.absorbed is None or self.listed_names is not None:
            return self.listed_exog()
        return self.absorbed.beside(self.exog)

    def instrument_positions(self, instruments: Any = None) -> np.ndarray:
        """Where the named instruments (by default, all) stand among the columns of W."""
        known = self.instrument_names
        names = named_instruments(instruments, known, self.instrument_terms)
        return self.problem.nexog + np.array([known.index(name) for name in names])

    def per_row(self, values: Any, what: str) -> pd.Series:
        """A column name or an array, as one value for each row used."""
        return per_row(values, what, self.source.data, self.kept)

    def new_regressors(
        self, exog: Any, endog: Any, data: Any
    ) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """[X D] from new arrays, a mask of the complete observations, and the labels of all."""
        if data is not None:
            raise OptionError("Pass data= alone for a formula's model, else exog= and endog=.")
        if self.absorbed is not None and self.listed_names is None:
            raise OptionError("With absorbed effects, new rows go in as predict(data=frame).")
        if (
            self.source.encoder is not None
            and endog is None
            and hasattr(exog, "columns")
            and (self.problem.nendog or not set(self.param_names) <= set(exog.columns))
        ):
            raise OptionError("A frame of new rows goes in by name: predict(data=frame).")
        controls = self.listed_names or list(self.exog)
        encoded = arrays.ArrayColumns({"exog": controls, "endog": self.endog_names}, {})
        names = controls + self.endog_names
        return arrays.new_regressors(exog, endog, self.source.array_columns or encoded, names)


def constant_column(controls: pd.DataFrame) -> str | None:
    """The name of the intercept, if there is one."""
    values = controls.to_numpy()
    places = np.flatnonzero((values[:100] == values[0]).all(axis=0))
    return next((controls.columns[at] for at in places if np.ptp(values[:, at]) == 0), None)


def from_formula(
    formula: str,
    data: Any,
    weights: Any,
    context: Mapping[str, Any],
    absorb: bool | list[str] = True,
    reserved: Sequence[str] = (),
) -> Specification:
    """The design that a formula makes of a frame. A dot leaves out the `reserved` columns."""
    data = data if isinstance(data, UserFrame) else UserFrame(data)
    taken = weights if isinstance(weights, str) else getattr(weights, "name", None)
    spare = [name for name in data.names if name not in (taken, *reserved)]
    encoder = Encoder(formula, data, context, spare, absorb)
    row_weights, usable = _sampling_weights(weights, data)
    source = Source(data, row_weights, encoder, weights_name=taken)
    return _design(encoder.fit(data, usable), source)


def from_arrays(inputs: dict[str, Any], weights: Any) -> Specification:
    """The design of the arrays or frames given for each role."""
    frames, data = arrays.labelled_frames(inputs)
    row_weights, usable = _sampling_weights(weights, data)
    blocks, array_columns = arrays.fit_blocks(frames, usable)
    return _design(blocks, Source(data, row_weights, array_columns=array_columns))


def _design(blocks: Blocks, source: Source) -> Specification:
    kept = blocks.kept
    weights = None if source.weights is None else source.weights[kept]
    blocks, problem, notes = checked(blocks, weights)
    dependent, exog, endog, instruments = frames = [frame.copy(deep=False) for frame in blocks[:4]]
    labels = source.index if kept.all() else source.index[kept]
    for frame in frames:
        frame.index = labels
    used = {term: [n for n in names if n in instruments] for term, names in blocks.terms.items()}
    terms = {term: names for term, names in used.items() if names}
    return Specification(
        dependent,
        exog,
        endog,
        instruments,
        terms,
        weights,
        kept,
        source,
        problem,
        tuple(notes),
        blocks.absorbed,
    )


def _sampling_weights(weights: Any, data: UserFrame) -> tuple[np.ndarray | None, np.ndarray]:
    """The weight of each input row, and a mask of the rows that have one."""
    if weights is None:
        return None, np.ones(len(data), dtype=bool)
    values = per_row(weights, "weights", data, None)
    numbers = columns.nonnegative_numbers(values, "weights")
    return numbers, numbers > 0
