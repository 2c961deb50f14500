"""Turn a formula's terms into columns, for the fit and again for new data."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor, Term

from ..errors import DataError, FormulaError, IVQRError, listing
from . import columns
from .blocks import Blocks, refuse_oversized
from .factors import Categories, Expression, Numbers, read_expression
from .parse import Parts, parse

Values = dict[str, Categories | Numbers]


class Encoder:
    """A formula bound to the frame it was fitted on: its levels, knots and contrasts."""

    def __init__(self, formula: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self.formula = formula
        self.parts: Parts = parse(formula)
        parts = self.parts
        self.expressions: dict[str, Expression] = {
            factor.expr: read_expression(factor, parts, frame.columns, context)
            for term in (parts.outcome, *parts.exog, *parts.endog, *parts.instruments)
            for factor in _variable_factors(term)
        }
        self.levels: dict[str, list[Any]] = {}
        self.spec: ModelSpec | None = None
        labels = pd.Index([each.label for each in self.expressions.values()])
        if labels.has_duplicates:
            raise FormulaError(
                f"Two terms are named {listing(labels[labels.duplicated()])}. Rename one."
            )
        self._check_roles()

    def __getstate__(self) -> bytes:
        # The caller's functions may be lambdas or live in a notebook, which pickle cannot name.
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def fit(self, frame: pd.DataFrame, usable: np.ndarray) -> Blocks:
        """The four blocks of columns, on the `usable` rows that have no missing value."""
        parts = self.parts
        values, kept, invalid = _evaluate(self.expressions, frame, usable)
        outcome = values[parts.outcome.factors[0].expr]
        outcome_name = parts.label(parts.outcome.factors[0].expr)
        if isinstance(outcome, Categories) or len(outcome.values) != 1:
            raise DataError(
                f"The outcome {outcome_name!r} must be one column of numbers. Convert it; for a "
                "Stata file, read it with convert_categoricals=False."
            )
        for code, value in values.items():
            if isinstance(value, Categories):
                values[code] = value = value.coded(parts.label(code))
                self.levels[code] = value.levels
        self._check_size(values, int(kept.sum()))
        singles = [
            f"{parts.label(code)}[T.{levels[at]}]"
            for code, levels in self.levels.items()
            for at in np.flatnonzero(np.bincount(values[code].values.codes) == 1)  # type: ignore[union-attr]
        ]

        # Coding each part behind the controls is what keeps them at full rank together.
        regressors, self.spec = self._encode(parts.exog + parts.endog, values, int(kept.sum()))
        nexog = sum(len(term.columns) for term in self.spec.structure[: len(parts.exog)])
        exog, endog = regressors.iloc[:, :nexog], regressors.iloc[:, nexog:]
        instruments, terms = exog.iloc[:, :0], {}
        if parts.instruments:
            # The controls matter only to how a categorical instrument is coded.
            coded = any(f.expr in self.levels for term in parts.instruments for f in term.factors)
            before = parts.exog if coded else []
            both, spec = self._encode(before + parts.instruments, values, len(exog))
            instruments = both.iloc[:, nexog if coded else 0 :].copy()
            for term, encoded in zip(parts.instruments, spec.structure[len(before) :], strict=True):
                terms[self._term_label(term)] = list(encoded.columns)
        dependent = pd.DataFrame({outcome_name: next(iter(outcome.values.values()))})
        return Blocks(dependent, exog, endog, instruments, kept, singles, terms, invalid)

    def outside_names(self) -> dict[str, Any]:
        """The caller's functions and constants that the formula uses."""
        return {
            name: value
            for each in self.expressions.values()
            for name, value in each.outside.items()
        }

    def regressors(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The exogenous and endogenous columns for new data, and the rows that are complete."""
        terms = self.parts.exog + self.parts.endog
        codes = {factor.expr for term in terms for factor in _variable_factors(term)}
        expressions = {code: copy.copy(self.expressions[code]) for code in sorted(codes)}
        for expression in expressions.values():
            expression.state = copy.deepcopy(expression.state)
        values, kept, _ = _evaluate(expressions, frame, np.ones(len(frame), dtype=bool))
        for code, value in values.items():
            label = self.parts.label(code)
            if code in self.levels:
                if isinstance(value, Numbers):
                    value = Categories(pd.Series(next(iter(value.values.values()))))
                values[code] = value.coded(label, self.levels[code])
            elif isinstance(value, Categories):
                raise DataError(f"{label!r} held numbers in the fit. Convert it to numbers here.")
        return self._encode(terms, values, int(kept.sum()), self.spec)[0], kept

    def _encode(
        self, terms: list[Term], values: Values, nobs: int, spec: ModelSpec | None = None
    ) -> tuple[pd.DataFrame, ModelSpec]:
        def by_label(factor: Factor) -> Factor:
            if factor.expr not in values:
                return factor
            return Factor(self.parts.label(factor.expr), eval_method="lookup")

        context = {self.parts.label(code): value.for_formulaic() for code, value in values.items()}
        formula = Formula([Term(map(by_label, term.factors)) for term in terms], _ordering="none")
        try:
            matrix = (spec or ModelSpec(formula=formula)).get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(nobs)), context=context, na_action="ignore"
            )
        except IVQRError:
            raise
        except Exception as error:  # Mostly a contrast that does not fit its categories.
            raise FormulaError(f"Cannot encode the terms: {error} Check each C(...).") from error
        names = pd.Index(matrix.model_spec.column_names)
        if names.has_duplicates:
            raise FormulaError(
                f"Two terms give a column named {listing(names[names.duplicated()])}. Rename one."
            )
        floats = np.empty(matrix.shape, order="F")
        for at, (_, series) in enumerate(matrix.items()):
            floats[:, at] = series
        return pd.DataFrame(floats, columns=names, copy=False), matrix.model_spec

    def _check_size(self, values: Values, nobs: int) -> None:
        def width(factor: Factor) -> int:
            return len(self.levels.get(factor.expr) or values[factor.expr].values)

        terms = self.parts.exog + self.parts.endog + self.parts.instruments
        widths = {term: math.prod(map(width, _variable_factors(term))) for term in terms}
        refuse_oversized(nobs, {self._term_label(term): size for term, size in widths.items()})
        for term in self.parts.endog + self.parts.instruments:
            if widths[term] == 1 and all(factor.expr in self.levels for factor in term.factors):
                raise DataError(
                    f"{self._term_label(term)!r} is constant: it has one category in the rows "
                    "used. Remove it from the bracket block."
                )

    def _check_roles(self) -> None:
        """No term may be a function of the outcome, nor a control one of an endogenous term."""
        parts = self.parts

        def reads(term: Term) -> set[str]:
            used = (self.expressions[factor.expr] for factor in _variable_factors(term))
            return {name for each in used if not each.shifts for name in each.inputs.values()}

        for term in parts.exog + parts.endog + parts.instruments:
            if reads(parts.outcome) and reads(parts.outcome) <= reads(term):
                raise FormulaError(
                    f"The outcome {self._term_label(parts.outcome)!r} is also on the right of ~, "
                    f"in {self._term_label(term)!r}. Remove it there."
                )
        for inside, outside in ((d, x) for d in parts.endog for x in parts.exog):
            name, other = self._term_label(inside), self._term_label(outside)
            if inside == outside:
                raise FormulaError(
                    f"{name!r} is both exogenous and endogenous. Keep it only inside the bracket "
                    "block, or only outside."
                )
            if reads(inside) and reads(inside) <= reads(outside):
                raise FormulaError(
                    f"{other!r} depends on the endogenous {name!r}, so it is endogenous too. Move "
                    f"it into the bracket block, with an instrument of its own: [{name} + {other} "
                    "~ ...]."
                )

    def _term_label(self, term: Term) -> str:
        return ":".join(self.parts.label(factor.expr) for factor in term.factors)


def _variable_factors(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def _evaluate(
    expressions: dict[str, Expression], frame: pd.DataFrame, usable: np.ndarray
) -> tuple[Values, np.ndarray, dict[str, int]]:
    """Every factor on the complete rows; those rows; and how many each transform made invalid."""
    complete, emptiest = usable.copy(), {}
    for expression in expressions.values():
        for name, source in expression.read(frame).items():
            # Judged on the inputs, because I(x > 0) would turn a missing x into False.
            missing = columns.clean(source).isna().to_numpy()
            emptiest[expression.inputs[name]] = int(missing.sum())
            complete &= expression.shifts | ~missing

    values: Values = {}
    kept, seen, invalid = complete, {}, {}
    for code, expression in sorted(expressions.items(), key=lambda item: item[1].learns):
        if not kept.any():
            break
        seen[code] = kept if expression.learns else np.ones(len(frame), dtype=bool)
        values[code] = expression.evaluate(frame, kept if expression.learns else None)
        missing = np.zeros(len(frame), dtype=bool)
        missing[seen[code]] = values[code].missing()
        if (lost := int((missing & complete).sum())) and not expression.shifts:
            invalid[expression.label] = emptiest[expression.label] = lost
        kept = kept & ~missing
    if not kept.any():
        worst = sorted(filter(emptiest.get, emptiest), key=lambda name: -emptiest[name])
        causes = listing(f"{name} ({emptiest[name]:,})" for name in worst)
        raise DataError(
            f"No rows are left of {len(frame):,} once missing values and zero weights are dropped. "
            + (f"Missing values by column: {causes}. " if causes else "")
            + "Check the data, or leave out the emptiest column."
        )
    for code, value in values.items():
        values[code] = value = value if kept.all() else value.take(kept[seen[code]])
        for numbers in value.values.values() if isinstance(value, Numbers) else ():
            columns.refuse_infinite(numbers, expressions[code].label)
    return values, kept, invalid
