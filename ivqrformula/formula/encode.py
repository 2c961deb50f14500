"""Turn the terms of a formula into the columns of a model.

An `Encoder` parses the formula when it is created. `Encoder.fit` evaluates the terms, drops
incomplete observations and singletons, expands categories into dummies, and returns the columns as
`Blocks`. `Encoder.regressors` builds the same columns from new data, with the categories, spline
knots and contrasts of the estimation sample.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from ..errors import (
    DataError,
    DataWarning,
    FormulaError,
    FormulaWarning,
    IVQRError,
    listing,
    warn,
)
from ..parallel import checkpoint
from .data import (
    VALUE_LABELS,
    UserFrame,
    as_categories,
    clean,
    counted,
    precision,
    refuse_oversized,
)
from .effects import (
    Absorbed,
    EffectSet,
    cells_of_term,
    effect_set,
    group_sizes,
    groups_of_dummies,
    singletons,
)
from .evaluate import Categories, Complete, Numbers, Values, complete_rows, depends_on_other_rows
from .expression import Expression, check_roles, read_expression
from .formulaic_adapter import (
    Factor,
    ModelSpec,
    Term,
    encode,
    last_terms,
    specify,
    stated_base,
    variable_factors,
)
from .lint import Caution, missing_value_codes, near_twins, unintended_dummies
from .panel import check_lag_layout, with_panel_index
from .parse import parse

_Item = TypeVar("_Item")
_MANY_LEVELS = 500  # Categories of a control. Up to here, dummies are about as fast as absorbing.


class _StatedBase(NamedTuple):
    """A base category that the user named, and the columns that formulaic still gave it."""

    label: str
    columns: list[str]
    is_used: bool  # Whether another term does omit the base category.


class Blocks(NamedTuple):
    """A model's columns for the estimation sample, as floats, before the check for collinearity."""

    dependent: pd.DataFrame
    exog: pd.DataFrame
    endog: pd.DataFrame
    instruments: pd.DataFrame
    kept: np.ndarray  # Which of the user's observations are in the estimation sample.
    terms: dict[str, list[str]]  # The columns of each instrument's term.
    precisions: dict[str, float]  # The relative rounding error of each column.
    single_rows: list[str]  # Categories that have a single observation.
    cautions: list[Caution]
    group_sizes: np.ndarray  # The size of each observation's smallest fixed-effect group.
    absorbed: Absorbed | None = None
    bases: tuple[_StatedBase, ...] = ()
    singletons: int = 0  # The number of singleton observations that were dropped.


class Encoder:
    """A formula, with the categories, knots and contrasts of the data that it was fitted on."""

    def __init__(
        self,
        formula: str,
        data: UserFrame,
        context: Mapping[str, Any],
        spare: Sequence[str],
        absorb: bool | list[str],
    ) -> None:
        self.formula = formula
        self.absorb = absorb
        named = [] if isinstance(absorb, bool) else list(map(data.interacted, absorb))
        for name in (name for names in named for name in names if name not in data):
            raise DataError(f"The data have no column {name!r} to absorb. {data.advice(name)}")
        self.parts = parts = parse(formula, spare, named)
        self.expressions: dict[str, Expression] = {
            factor.expr: read_expression(factor, parts, data, context)
            for term in (parts.outcome, *parts.exog, *parts.endog, *parts.instruments)
            for factor in variable_factors(term)
        }
        labels = pd.Index([each.label for each in self.expressions.values()])
        if labels.has_duplicates:
            raise FormulaError(
                f"Two terms are named {listing(labels[labels.duplicated()])}. Rename the column in "
                "one of the terms."
            )
        self.effects = {
            "^".join(parts.label(factor.expr) for factor in term.factors): [
                self._as_category(factor, data, context) for factor in term.factors
            ]
            for term in parts.effects
        }
        # If a control such as C(firm) is absorbed for speed, these controls came before it.
        self.listed: list[Term] | None = None
        self.columns_before_listed: list[str] = []
        self.levels: dict[str, list[Any]] = {}
        self.spec: ModelSpec | None = None
        parts.pitfalls += check_roles(parts, self.expressions)

    def __getstate__(self) -> bytes:
        # The caller's functions may be lambdas or live in a notebook, which pickle cannot name.
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def fit(self, data: UserFrame, usable: np.ndarray) -> Blocks:
        """Build the model's columns for the `usable` observations that have no missing value."""
        parts = self.parts
        complete = complete_rows(self.expressions, data, usable)
        singleton_count = 0
        if self.effects and (dropped := singletons(self._sets(complete.values))).any():
            if dropped.all():
                raise DataError(
                    "Every observation is a singleton, the only one in its fixed-effect group, so "
                    "no observations are left. Absorb fixed effects for larger groups."
                )
            usable, singleton_count = complete.kept.copy(), int(dropped.sum())
            usable[usable] = ~dropped
            complete = complete_rows(self.expressions, data, usable)._replace(
                invalid=complete.invalid
            )
        if self.absorb is not False:
            self._absorb_many_levels(complete.values)
        if any(each.lags_by_index for each in self.expressions.values()):
            parts.pitfalls += check_lag_layout(data, bool(self.effects))
        absorbed = Absorbed(self._sets(complete.values)) if self.effects else None
        if absorbed is not None:
            absorbed.refuse_oversized()
        values, nobs = self._encoded(complete.values), int(complete.kept.sum())
        outcome = values[parts.outcome.factors[0].expr]
        outcome_name = parts.term_label(parts.outcome)
        if isinstance(outcome, Categories) or len(outcome.values) != 1:
            raise DataError(
                f"The outcome {outcome_name!r} must be one column of numbers. " + VALUE_LABELS
            )
        singles = []
        for code, value in values.items():
            if isinstance(value, Categories):
                values[code] = value = value.coded(parts.label(code))
                self.levels[code] = value.levels
                rare = np.flatnonzero(np.bincount(value.values.codes) == 1)
                singles += [f"{parts.label(code)}[T.{value.levels[at]}]" for at in rare]
        self._check_size(values, nobs)

        # Each part is coded after the controls, so that their dummies are not collinear.
        regressors, named, self.spec = self._encode(parts.exog + parts.endog, values, nobs)
        nexog = sum(len(named[term]) for term in parts.exog)
        exog, endog = regressors.iloc[:, :nexog], regressors.iloc[:, nexog:]
        # The controls matter only to how a categorical instrument is coded.
        coded = any(f.expr in self.levels for term in parts.instruments for f in term.factors)
        before = parts.exog if coded else []
        instruments, terms = exog.iloc[:, :0], {}
        if parts.instruments:
            both, more, _ = self._encode(before + parts.instruments, values, nobs)
            instruments = both.iloc[:, nexog if coded else 0 :].copy()
            terms = {parts.term_label(term): more[term] for term in parts.instruments}
            named |= more
        if absorbed is not None:
            exog = exog.drop(columns="Intercept")
            self.columns_before_listed = [
                name for term in self.listed or () for name in named[term]
            ]
        dependent = pd.DataFrame({outcome_name: next(iter(outcome.values.values()))})
        named[parts.outcome] = [outcome_name]
        return Blocks(
            dependent=dependent,
            exog=exog,
            endog=endog,
            instruments=instruments,
            kept=complete.kept,
            terms=terms,
            precisions=self._precisions(data, named),
            single_rows=singles,
            cautions=list(self._cautions(data, complete, named)),
            group_sizes=group_sizes(self._partitions(values, exog, named, absorbed), nobs),
            absorbed=absorbed,
            bases=tuple(self._stated_bases(values, named)),
            singletons=singleton_count,
        )

    def outside_names(self) -> dict[str, Any]:
        """Return the caller's functions and constants that the formula uses."""
        return {
            name: value
            for each in self.expressions.values()
            for name, value in each.outside.items()
        }

    def regressors(
        self, data: UserFrame, fitted_on: UserFrame, endog_only: bool = False
    ) -> tuple[pd.DataFrame, np.ndarray, list[list[pd.Categorical]]]:
        """Build the controls and endogenous regressors for new data.

        Also returns a mask of the complete observations, and the categories that define each set of
        fixed effects.
        """
        terms = self.parts.endog if endog_only else self.parts.exog + self.parts.endog
        codes = {factor.expr for term in terms for factor in variable_factors(term)}
        if not endog_only:
            codes |= {code for each in self.effects.values() for code in each}
        expressions = {code: copy.copy(self.expressions[code]) for code in sorted(codes)}
        for expression in expressions.values():
            expression.state = copy.deepcopy(expression.state)
        needed = dict.fromkeys(n for each in expressions.values() for n in each.inputs.values())
        if missing := [name for name in needed if name not in data]:
            strangers = [name for name in data.names if name not in fitted_on]
            unknown = listing(map(repr, strangers), 3)
            hint = f" The original data had no column {unknown}." if strangers else ""
            needs = "every regressor" + " and every variable that defines fixed effects" * (
                not endog_only
            )
            raise DataError(
                f"The new data have no column {listing(map(repr, missing))}. A prediction needs "
                f"{needs}: {listing(needed, 20)}.{hint}"
            )
        if any(each.lags_by_index for each in expressions.values()):
            data = with_panel_index(data, fitted_on)
        found, kept, _ = complete_rows(expressions, data, np.ones(len(data), dtype=bool))
        values = self._encoded(found)
        for code, value in values.items():
            label = self.parts.label(code)
            if depends_on_other_rows(expressions[code], fitted_on, data):
                warn(
                    f"{label!r} depends on other observations, and was recomputed from the new "
                    "data alone. center(x) and scale(x) reuse the mean and standard deviation of "
                    "the estimation sample. Compute any other such term as a column before you "
                    "fit the model.",
                    FormulaWarning,
                )
            if code in self.levels:
                if isinstance(value, Numbers):
                    value = Categories(pd.Series(next(iter(value.values.values()))))
                values[code] = value.coded(label, self.levels[code])
            elif isinstance(value, Categories):
                raise DataError(
                    f"{label!r} held numbers when the model was fitted, but holds categories in "
                    "the new data. Convert the variable to numbers."
                )
        spec = last_terms(self.spec, len(terms)) if endog_only else self.spec
        columns, _, _ = self._encode(terms, values, int(kept.sum()), spec)
        return columns, kept, [] if endog_only else self._categories(found)

    def _as_category(self, factor: Factor, data: UserFrame, context: Mapping[str, Any]) -> str:
        """Add an expression that reads the factor as categories, and return its key."""
        key = f"|{factor.expr}"
        code = factor.expr if factor.expr.startswith("C(") else f"C({factor.expr})"
        self.expressions[key] = read_expression(
            Factor(code, eval_method="python"), self.parts, data, context
        )
        self.expressions[key].label = self.parts.label(factor.expr)
        return key

    def _categories(self, values: Values) -> list[list[pd.Categorical]]:
        return [
            [as_categories(values[code].values, self.expressions[code].label) for code in codes]
            for codes in self.effects.values()
        ]

    def _sets(self, values: Values) -> list[EffectSet]:
        return list(map(effect_set, self.effects, self._categories(values)))

    def _partitions(
        self,
        values: Values,
        exog: pd.DataFrame,
        named: dict[Term, list[str]],
        absorbed: Absorbed | None,
    ) -> Iterator[np.ndarray]:
        """Yield each division of the sample into groups, by dummies or by absorbed effects."""
        plain = []
        for term in self.parts.exog:
            factors = [values[factor.expr] for factor in variable_factors(term)]
            if any(isinstance(each, Categories) for each in factors):
                yield from cells_of_term(factors, len(named[term]))
            elif factors:
                plain += named[term]
        yield from groups_of_dummies(exog[name].to_numpy() for name in plain)
        if absorbed is not None:
            yield from (each.codes for each in absorbed.sets)

    def _stated_bases(self, values: Values, named: dict[Term, list[str]]) -> Iterator[_StatedBase]:
        """Yield each base category that the user named but that still has a column.

        formulaic keeps every category in x:C(t), whatever the base, unless x is a term too.
        """
        names = [name for each in named.values() for name in each]
        for code, value in values.items():
            if not isinstance(value, Categories):
                continue
            if (base := stated_base(value.contrasts, value.levels)) is not None:
                label = self.parts.label(code)
                own = [name for name in names if f":{label}[{base}]:" in f":{name}:"]
                if own:
                    yield _StatedBase(label, own, any(f"{label}[T." in name for name in names))

    def _encoded(self, values: dict[str, _Item]) -> dict[str, _Item]:
        """Return the factors that become columns, which are the factors that are not absorbed."""
        absorbed = {code for codes in self.effects.values() for code in codes}
        return {code: value for code, value in values.items() if code not in absorbed}

    def _absorb_many_levels(self, values: Values) -> None:
        """Absorb the largest plain categorical control, if dummies for it would be slow."""
        parts, sizes = self.parts, {}
        uses = Counter(
            f.expr for term in parts.exog + parts.endog + parts.instruments for f in term.factors
        )
        has_slopes = len(parts.exog) + len(parts.endog) > 2
        for term in parts.exog if "1" in parts.exog and has_slopes and not self.effects else ():
            value = values.get(code := term.factors[0].expr)
            is_plain = (
                isinstance(value, Categories) and value.contrasts is None and value.levels is None
            )
            if is_plain and len(term.factors) == uses[code] == 1:
                sizes[term] = pd.Series(values[code].values).nunique()
        if max(sizes.values(), default=0) > _MANY_LEVELS:
            term = max(sizes, key=sizes.__getitem__)
            self.listed = parts.exog[: parts.exog.index(term)]
            parts.exog.remove(term)
            self.effects[parts.term_label(term)] = [term.factors[0].expr]

    def _encode(
        self, terms: list[Term], values: Values, nobs: int, spec: ModelSpec | None = None
    ) -> tuple[pd.DataFrame, dict[Term, list[str]], ModelSpec]:
        labels = {code: self.parts.label(code) for code in values}
        try:
            factors = {labels[code]: value.for_formulaic() for code, value in values.items()}
            matrix, by_term, spec = encode(spec or specify(terms, labels), factors, nobs)
        except IVQRError:
            raise
        except Exception as error:  # Mostly a contrast that does not fit its categories.
            raise FormulaError(
                f"Cannot turn the terms into columns: {error} Check each C(...) in the formula."
            ) from error
        names = pd.Index([name for each in by_term for name in each], dtype=object)
        if names.has_duplicates:
            raise FormulaError(
                f"Two terms give a column named {listing(names[names.duplicated()])}. Rename the "
                "variable in one of the terms."
            )
        floats = np.empty(matrix.shape, order="F")
        for at, (_, series) in enumerate(matrix.items()):
            checkpoint()
            floats[:, at] = series
        named = dict(zip(terms, by_term, strict=True))
        return pd.DataFrame(floats, columns=names, copy=False), named, spec

    def _check_size(self, values: Values, nobs: int) -> None:
        def width(factor: Factor) -> int:
            return len(self.levels.get(factor.expr) or values[factor.expr].values)

        terms = self.parts.exog + self.parts.endog + self.parts.instruments
        label = self.parts.term_label
        widths = {term: math.prod(map(width, variable_factors(term))) for term in terms}
        refuse_oversized(nobs, {label(term): size for term, size in widths.items()})
        for term in self.parts.endog + self.parts.instruments:
            if widths[term] == 1 and all(factor.expr in self.levels for factor in term.factors):
                raise DataError(
                    f"{label(term)!r} is constant: it has one category in the estimation sample. "
                    "Remove the term from the bracket block."
                )

    def _precisions(self, data: UserFrame, named: dict[Term, list[str]]) -> dict[str, float]:
        """Give each column the largest rounding error of the variables that it is computed from."""
        coarse = {
            code: max((precision(data.column(name)) for name in each.inputs.values()), default=0)
            for code, each in self.expressions.items()
            if code not in self.levels and not code.startswith("|")
        }
        return {
            name: max(coarse.get(factor.expr, 0) for factor in term.factors)
            for term, names in named.items()
            for name in names
        }

    def _cautions(
        self, data: UserFrame, complete: Complete, named: dict[Term, list[str]]
    ) -> Iterator[Caution]:
        """Yield the warnings about the formula and the data."""
        for pitfall in dict.fromkeys(self.parts.pitfalls):
            yield FormulaWarning, "formula-pitfall", pitfall
        for term, names in named.items():
            if not names:
                message = (
                    f"{self.parts.term_label(term)!r} gives no column, because the term has one "
                    "category in the estimation sample or is collinear with other terms."
                )
                yield DataWarning, "empty-term", message
        for code, each in self.expressions.items():
            yield from near_twins(each.label, self.levels.get(code, ()))
            if gap := each.state.get("lag", {}).get("gap"):
                yield FormulaWarning, "formula-pitfall", f"The lag in {each.label!r} {gap}"
            if each.crosses_units:
                message = (
                    f"{each.label!r} ignores the panel's units, so it carries values from one unit "
                    "into the next. Write lag(x, unit=firm, period=year) instead."
                )
                yield FormulaWarning, "lag-crosses-units", message
            if not each.steps and code in self.levels:
                yield from unintended_dummies(each.label, clean(data.column(each.inputs[code])))
        encoded = self._encoded(self.expressions)
        numeric = [each for code, each in encoded.items() if code not in self.levels]
        for name in dict.fromkeys(name for each in numeric for name in each.inputs.values()):
            checkpoint()
            values = clean(data.column(name))
            if values.dtype == float:
                yield from missing_value_codes(name, values.to_numpy()[complete.kept])
        for label, count in complete.invalid.items():
            message = (
                f"Dropped {counted(count)} for which {label!r} is undefined although no variable "
                "in the term is missing. The log of a negative number is a common cause."
            )
            yield DataWarning, "invalid-values", message
