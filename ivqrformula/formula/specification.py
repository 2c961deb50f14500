"""Build a model's `Specification`: its labelled columns, and the arrays that estimators work on.

`from_formula` and `from_arrays` turn the user's input into blocks of columns. `_specification` then
removes the absorbed fixed effects, drops collinear columns, checks that the model is identified,
and writes the notes about the estimation sample.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import options
from ..errors import (
    CollinearityWarning,
    DataError,
    DataWarning,
    FormulaWarning,
    OptionError,
    listing,
    warn,
)
from ..estimation.censoring import NO_BOUNDS, Bounds
from ..estimation.problem import Problem, typical_group_size
from ..notes import Labels, Note
from ..solver.effects import NO_EFFECTS, Effects, GroupEffects
from ..solver.matrices import condition, is_negligible
from ..solver.regression import Regression
from . import arrays
from .data import (
    MAX_COLUMNS,
    VALUE_LABELS,
    UserFrame,
    counted,
    nonnegative_numbers,
    per_row,
    refuse_oversized,
)
from .effects import Absorbed
from .encode import Blocks, Encoder
from .lint import Caution
from .panel import has_time_index, previous_observations

_FIRST_LOOK = 100  # Observations. So few already show that most columns are not constant.


class _Source(NamedTuple):
    """What the user gave: a formula and its frame, or named arrays."""

    data: UserFrame  # Only an index, for a model from arrays.
    weights: np.ndarray | None  # For every observation, including the dropped ones.
    encoder: Encoder | None = None
    array_columns: arrays.ArrayColumns | None = None
    weights_name: str | None = None
    censored: tuple[Any, ...] = (None, None)
    unconditional: bool = False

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
    kept: np.ndarray  # Which of the user's observations are in the estimation sample.
    source: _Source
    problem: Problem
    notes: tuple[Note, ...]
    absorbed: Absorbed | None = None
    bounds: Bounds = NO_BOUNDS
    # For unconditional effects, the model before its controls were partialled out.
    conditional: Specification | None = None
    name_in_notes: Callable[[str], str] = str  # The explorer puts the user's labels there.

    @property
    def is_unconditional(self) -> bool:
        return self.conditional is not None

    @property
    def as_written(self) -> Specification:
        """The model with the user's own controls, instruments and fixed effects."""
        return self.conditional or self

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
        roles = self.dependent, self.exog, self.endog, self.instruments
        (outcome,), exog, endog, instruments = (
            list(map(self.name_in_notes, each)) for each in roles
        )
        exog = [""] * self.nhidden + exog
        return Labels(
            outcome, exog, endog, instruments, self.is_unconditional, lambda: self.previous
        )

    @property
    def effect_levels(self) -> dict[str, int]:
        """The number of levels in each set of absorbed fixed effects."""
        absorbed = self.as_written.absorbed
        sets = [] if absorbed is None else absorbed.sets
        return {each.label: len(each.levels) for each in sets}

    @cached_property
    def previous(self) -> np.ndarray | None:
        """The position of each observation's predecessor in time, if that is known."""
        encoder, index = self.source.encoder, self.index
        has_lags = encoder and any(each.lags_by_index for each in encoder.expressions.values())
        if has_lags and index.nlevels == 1 and not has_time_index(index):
            index = pd.Index(np.flatnonzero(self.kept), name="period")
        return previous_observations(index)

    @cached_property
    def constant_name(self) -> str | None:
        return constant_column(self.exog)

    @cached_property
    def ncensored(self) -> int:
        """The number of observations at a censoring point."""
        return int(np.count_nonzero(self.bounds.sides(self.problem.outcome)))

    @property
    def nhidden(self) -> int:
        """The number of leading columns of X that are dummies for smaller sets of fixed effects."""
        return self.problem.effects.columns

    @property
    def listed_names(self) -> list[str] | None:
        """The names of the controls, dummies included, if a C(firm) was absorbed only for speed."""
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
        """The names of the coefficients in `params`."""
        return self.control_names + self.endog_names

    @cached_property
    def group_means(self) -> np.ndarray:
        """The means of all regressors, hidden dummies included, by the largest set's groups."""
        hidden = [] if self.absorbed is None else [self.absorbed.dummies.toarray()]
        columns = np.hstack([*hidden, self.exog.to_numpy(), self.endog.to_numpy()])
        return self.problem.effects.means(columns, self.problem.weights)

    def listed_exog(self) -> pd.DataFrame:
        """Return a copy of the controls, with the dummies of a C(firm) absorbed only for speed."""
        if (names := self.listed_names) is None or self.absorbed is None:
            return self.exog.copy()
        refuse_oversized(len(self.index), {self.absorbed.groups.label: len(names)})
        is_own = np.isin(names, self.exog.columns)
        values = np.zeros((len(self.index), len(names)))
        values[np.arange(len(values)), np.flatnonzero(~is_own)[self.absorbed.groups.codes]] = 1
        values[:, 0], values[:, is_own] = 1, self.exog
        return pd.DataFrame(values, self.index, names, copy=False)

    def exog_with_dummies(self) -> pd.DataFrame:
        """Return a copy of the controls, with a dummy for every absorbed fixed effect."""
        if self.absorbed is None or self.listed_names is not None:
            return self.listed_exog()
        return self.absorbed.beside(self.exog)

    def instrument_positions(self, instruments: Any = None) -> np.ndarray:
        """Return the positions of the named instruments (by default, all) in the design matrix."""
        known = self.instrument_names
        names = named_instruments(instruments, known, self.instrument_terms)
        return self.problem.nexog + np.array([known.index(name) for name in names])

    def per_row(self, values: Any, what: str) -> pd.Series:
        """Read a column name or an array as one value for each observation in the sample."""
        return per_row(values, what, self.source.data, self.kept)

    def new_regressors(
        self, exog: Any, endog: Any, data: Any
    ) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """Return the regressors from new arrays, a mask of complete observations, and the index."""
        if data is not None:
            raise OptionError(
                "To predict from a model with a formula, pass data= alone. To predict from a model "
                "built from arrays, pass exog= and endog=."
            )
        if self.absorbed is not None and self.listed_names is None:
            raise OptionError(
                "The model absorbs fixed effects, so a prediction needs each observation's groups. "
                "Pass the new observations as predict(data=frame)."
            )
        if (
            self.source.encoder is not None
            and endog is None
            and hasattr(exog, "columns")
            and (self.problem.nendog or not set(self.param_names) <= set(exog.columns))
        ):
            raise OptionError(
                "The first argument of predict() is exog, not the data. Pass a data frame of new "
                "observations by name, as predict(data=frame)."
            )
        encoded = arrays.ArrayColumns({"exog": self.control_names, "endog": self.endog_names}, {})
        columns = self.source.array_columns or encoded
        return arrays.new_regressors(exog, endog, columns, self.all_names)


def named_instruments(
    given: Any, known: Sequence[str], terms: Mapping[str, list[str]]
) -> list[str]:
    """Return the columns of the instruments that the user named (by default, all), in model order.

    A name may be a column, or a term that stands for several. Spaces in a term do not matter.
    """
    if given is None:
        given = known
    elif isinstance(given, str) or not np.iterable(given):
        given = [given]
    groups = {**terms, **{name: [name] for name in known}}
    unspaced = {name.replace(" ", ""): name for name in terms}
    found: set[str] = set()
    for name in given:
        if isinstance(name, str) and name not in groups:
            name = unspaced.get(name.replace(" ", ""), name)
        found.update(groups[options.choice(name, "instrument", list(groups))])
    if not found:
        raise OptionError(f"No instrument was named. Choose at least one of: {listing(known)}.")
    return [name for name in known if name in found]


def constant_column(controls: pd.DataFrame) -> str | None:
    """Return the name of the intercept, if there is one."""
    values = controls.to_numpy()
    places = np.flatnonzero((values[:_FIRST_LOOK] == values[0]).all(axis=0))
    return next((controls.columns[at] for at in places if np.ptp(values[:, at]) == 0), None)


# --------------------------------------------------------------------------------------------------
# Build and check a specification.


def from_formula(
    formula: str,
    data: Any,
    weights: Any,
    context: Mapping[str, Any],
    absorb: bool | list[str] = True,
    reserved: Sequence[str] = (),
    unconditional: bool = False,
) -> Specification:
    """Build the specification of a formula. A dot does not stand for the `reserved` columns."""
    data = data if isinstance(data, UserFrame) else UserFrame(data)
    taken = weights if isinstance(weights, str) else getattr(weights, "name", None)
    spare = [name for name in data.names if name not in (taken, *reserved)]
    encoder = Encoder(formula, data, context, spare, absorb)
    row_weights, usable = _sampling_weights(weights, data)
    source = _Source(data, row_weights, encoder, weights_name=taken, unconditional=unconditional)
    return _specification(encoder.fit(data, usable), source)


def from_arrays(inputs: dict[str, Any], weights: Any, unconditional: bool = False) -> Specification:
    """Build the specification from the arrays or frames given for each role."""
    frames, data = arrays.labelled_frames(inputs)
    row_weights, usable = _sampling_weights(weights, data)
    blocks, array_columns = arrays.fit_blocks(frames, usable)
    source = _Source(data, row_weights, array_columns=array_columns, unconditional=unconditional)
    return _specification(blocks, source)


def _sampling_weights(weights: Any, data: UserFrame) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the weight of each observation, and a mask of the positive weights."""
    if weights is None:
        return None, np.ones(len(data), dtype=bool)
    numbers = nonnegative_numbers(per_row(weights, "weights", data, None), "weights")
    return numbers, numbers > 0


def _specification(blocks: Blocks, source: _Source) -> Specification:
    """Check the columns, drop the redundant ones with a warning, and build the arrays."""
    weights = None if source.weights is None else source.weights[blocks.kept]
    scaled = np.ones(len(blocks.exog)) if weights is None else weights / weights.mean()
    _check_shapes(blocks)
    blocks = _without_bases(blocks, scaled) if blocks.bases else blocks
    dependent, exog, endog, instruments, kept = blocks[:5]
    absorbed = blocks.absorbed
    arrays, precisions = _net_of_effects(blocks, [dependent, endog], [exog, instruments], scaled)
    conditioned = condition(arrays[2:], np.concatenate(precisions[2:]))
    used = np.isin(np.arange(sum(each.shape[1] for each in arrays[2:])), conditioned.kept)
    hidden, used = np.split(used, [len(used) - exog.shape[1] - instruments.shape[1]])
    redundant = list(np.r_[exog.columns, instruments.columns][~used])
    for name in set(redundant) & set(instruments.columns):
        # An empty cell of an interaction is merely redundant.
        if instruments[name].nunique() == 1 and "[" not in name:
            raise DataError(
                f"The instrument {name!r} is constant in the estimation sample. Remove the "
                "instrument."
            )
    if redundant:
        is_control, is_instrument = np.split(used, [exog.shape[1]])
        exog, instruments = exog.loc[:, is_control], instruments.loc[:, is_instrument]
    _check_count(exog, endog, instruments, redundant)

    effects: Effects = NO_EFFECTS
    head = int(hidden.sum())
    if absorbed is not None:
        absorbed = Absorbed(absorbed.sets, np.flatnonzero(hidden))
        effects = GroupEffects(
            absorbed.groups.codes, absorbed.dummies, conditioned.transform[:head, :head]
        )
    design = Regression(conditioned.matrix, scaled, effects)
    problem = Problem(
        dependent.to_numpy(float)[:, 0],
        endog.to_numpy(float),
        arrays[0][:, 0],
        np.ascontiguousarray(arrays[1]),
        design,
        conditioned.transform,
        head + exog.shape[1],
        typical_group_size(blocks.group_sizes, scaled),
    )
    names = [*endog.columns, *dependent.columns]
    own_instruments = _check_variation(problem, names, blocks.precisions, conditioned.errors)
    if source.unconditional:  # There, [d ~ d] is the way to name an exogenous treatment.
        own_instruments = []

    notes = []
    if missing := int((~kept).sum()) - blocks.singletons:
        cause = "missing values" if weights is None else "missing values or zero weights"
        text = f"Dropped {missing:,} of {len(kept):,} observations because of {cause}."
        notes.append(Note(text, "dropped-rows"))
    if blocks.singletons:
        brief = f"Dropped {counted(blocks.singletons, 'singleton observation')}."
        text = f"{brief} A singleton is the only observation in its fixed-effect group."
        notes.append(Note(text, "dropped-singletons", brief=brief))
    for category, code, message in _cautions(blocks, redundant, own_instruments):
        warn(message, category)
        notes.append(Note(message, code))

    frames = [frame.copy(deep=False) for frame in (dependent, exog, endog, instruments)]
    labels = source.index if kept.all() else source.index[kept]
    for frame in frames:
        frame.index = labels
    dependent, exog, endog, instruments = frames
    left = {term: [n for n in names if n in instruments] for term, names in blocks.terms.items()}
    terms = {term: names for term, names in left.items() if names}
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
        absorbed,
    )


def _check_shapes(blocks: Blocks) -> None:
    nobs, name = len(blocks.dependent), blocks.dependent.columns[0]
    ncols = blocks.exog.shape[1] + max(blocks.endog.shape[1], blocks.instruments.shape[1])
    if blocks.absorbed is not None:
        ncols += len(blocks.absorbed.groups.levels) + blocks.absorbed.dummies.shape[1]
    if ncols >= nobs:
        raise DataError(
            f"The model or its first stage has {counted(ncols, 'coefficient')}, but the data have "
            f"only {counted(nobs, 'complete observation')}. A fit needs more observations than "
            "coefficients, so remove terms or use coarser categories."
        )
    if np.ptp(blocks.dependent.to_numpy()) == 0:
        raise DataError(
            f"The outcome {name!r} is constant in the estimation sample. Check which observations "
            "are in the sample."
        )
    if blocks.instruments.shape[1] and not blocks.endog.shape[1]:
        raise DataError(
            "The model has instruments but no endogenous regressor. Pass endog, or remove the "
            "instruments."
        )
    _check_count(blocks.exog, blocks.endog, blocks.instruments, [])


def _check_count(
    exog: pd.DataFrame, endog: pd.DataFrame, instruments: pd.DataFrame, redundant: list[str]
) -> None:
    if not exog.shape[1] + endog.shape[1]:
        raise DataError("The model has no regressors. Add a regressor or an intercept.")
    if instruments.shape[1] < endog.shape[1]:
        dropped = f" after dropping the collinear {listing(redundant)}" if redundant else ""
        labelled = f" {VALUE_LABELS}" if any("[T." in name for name in endog.columns) else ""
        raise DataError(
            "The model is not identified: there are fewer usable instruments "
            f"({instruments.shape[1]}{dropped}) than endogenous regressors ({endog.shape[1]}: "
            f"{listing(endog.columns)}). Add instruments that are not among the controls.{labelled}"
        )


def _without_bases(blocks: Blocks, weights: np.ndarray) -> Blocks:
    """Where collinearity forces one category out, omit the base category that the user named.

    In an event study, the unit fixed effects make one period of treated:C(t) redundant.
    """
    bases = {name for base in blocks.bases for name in base.columns}

    def pruned(frame: pd.DataFrame, controls: list[pd.DataFrame]) -> pd.DataFrame:
        last = [name for name in frame if name in bases]
        if not last:
            return frame
        ordered = [*controls, frame.drop(columns=last), frame[last]]
        arrays, precisions = _net_of_effects(blocks, [], ordered, weights)
        kept = condition(arrays, np.concatenate(precisions)).kept
        start = sum(each.shape[1] for each in arrays[:-1])
        return frame.drop(columns=[name for at, name in enumerate(last, start) if at not in kept])

    exog = pruned(blocks.exog, [])
    endog, instruments = pruned(blocks.endog, [exog]), pruned(blocks.instruments, [exog])
    left, cautions = {*exog, *endog, *instruments}, list(blocks.cautions)
    for base in blocks.bases:
        if not base.is_used and left.issuperset(base.columns):
            message = (
                f"The base category in {base.label!r} has no effect: every category gets its own "
                "coefficient, and no coefficient is a difference from the base category. To "
                "estimate differences, add the main effect of the variable that the categories are "
                "interacted with, or add the intercept."
            )
            cautions.append((FormulaWarning, "formula-pitfall", message))
    return blocks._replace(exog=exog, endog=endog, instruments=instruments, cautions=cautions)


def _net_of_effects(
    blocks: Blocks, before: list[pd.DataFrame], after: list[pd.DataFrame], weights: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the frames less their group means, and the rounding error of each column.

    The dummies of any smaller sets of fixed effects go between the frames `before` and `after`.
    """
    frames, absorbed = before + after, blocks.absorbed
    arrays = [frame.to_numpy(float) for frame in frames]
    precisions = [
        np.array([blocks.precisions.get(name, 0.0) for name in frame]) for frame in frames
    ]
    if absorbed is not None:
        arrays.insert(len(before), absorbed.dummies.toarray())
        precisions.insert(len(before), np.zeros(absorbed.dummies.shape[1]))
        arrays = [
            absorbed.demeaned(each, weights, coarse)
            for each, coarse in zip(arrays, precisions, strict=True)
        ]
    return arrays, precisions


def _check_variation(
    problem: Problem, names: list[str], precisions: dict[str, float], errors: np.ndarray
) -> list[str]:
    """Refuse an endogenous regressor, or an outcome, that is collinear with the columns before it.

    Returns the endogenous regressors that the instruments predict exactly. `errors` are the
    rounding errors of the controls and instruments.
    """
    design, given = problem.design, np.column_stack([problem.net_endog, problem.net_outcome])
    sizes = np.sqrt(np.einsum("nk,nk->k", given, given) / problem.nobs)
    errors = np.r_[errors, sizes * [precisions.get(name, 0) for name in names]]

    def stored(coefs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return errors * np.r_[problem.transform @ coefs, weights]

    coefs = design.least_squares(given, problem.nexog)
    leftovers, mixes = (given - design.matrix @ coefs).T.copy(), np.eye(len(names))
    for at, name in enumerate(names):
        for before in range(at):
            weighted = leftovers[before] * problem.weights
            slope = weighted @ leftovers[at] / (weighted @ leftovers[before])
            leftovers[at] -= slope * leftovers[before]
            mixes[at] -= slope * mixes[before]
        if is_negligible(leftovers[at], given[:, at], stored(coefs @ mixes[at], mixes[at])):
            role = "outcome" if at == problem.nendog else "endogenous regressor"
            others = "regressors and fixed effects" if problem.effects.count else "regressors"
            raise DataError(
                f"The {role} {name!r} is constant or collinear with the other {others}, so there "
                f"is no effect to estimate. Remove the term that determines {name!r}."
            )
    fits = zip(
        names, problem.net_endog.T, problem.mean_first_stage.T, np.eye(len(names)), strict=False
    )
    return [
        name
        for name, d, slopes, own in fits
        if is_negligible(d - design.matrix @ slopes, d, stored(slopes, own))
    ]


def _cautions(blocks: Blocks, redundant: list[str], own_instruments: list[str]) -> list[Caution]:
    """Return all warnings about the model's columns."""
    cautions = list(blocks.cautions)
    if redundant:
        others = "earlier variables"
        if blocks.absorbed is not None:
            others = "the fixed effects or earlier variables"
        message = f"Omitted because of collinearity with {others}: {listing(redundant)}."
        cautions.append((CollinearityWarning, "collinear", message))
    for name in own_instruments:
        message = (
            f"{name!r} is its own instrument: the instruments predict this regressor exactly, so "
            "the regressor is treated as exogenous, as in ordinary quantile regression."
        )
        cautions.append((FormulaWarning, "own-instrument", message))
    singles = list(blocks.single_rows)
    for frame in (blocks.exog, blocks.endog, blocks.instruments):
        counts = np.count_nonzero(frame.to_numpy(), axis=0)
        singles += [name for name in frame.columns[counts == 1] if name not in singles]
    if not singles:  # Under other contrasts no column shows a cell with one observation.
        places = np.flatnonzero(blocks.kept)[blocks.group_sizes == 1]
        singles = [f"the category of observation {at + 1}" for at in places]
    if singles:
        message = (
            f"Categories with a single observation ({len(singles):,}): {listing(singles)}. The "
            "model fits such an observation exactly, so the standard error of the category's "
            "coefficient is not meaningful."
        )
        cautions.append((DataWarning, "single-row-category", message))
    return cautions
