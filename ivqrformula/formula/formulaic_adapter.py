"""Everything that rests on formulaic's inner modules and private names."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, transforms
from formulaic.materializers.types import FactorValues
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

__all__ = ["Factor", "ModelSpec", "Term"]

TRANSFORMS: dict[str, Any] = {
    **transforms.TRANSFORMS,
    "sqrt": np.sqrt,
    "lead": transforms.TRANSFORMS["lag"],  # Both only reserve a name for those in panel.py.
    "exp10": partial(np.power, 10.0),  # formulaic's raises x to the tenth power.
}
_PARSERS = [DefaultFormulaParser(include_intercept=on, feature_flags=set()) for on in (False, True)]
_GUARD = "\ue000"  # formulaic drops a level that starts with two underscores, unless this precedes.


class Token(NamedTuple):
    kind: str  # "name", "value", "python", "operator" or "context", which is a bracket.
    text: str
    start: int
    end: int


def tokens(text: str) -> list[Token]:
    return [
        Token(each.kind.value, each.token, each.source_start, each.source_end + 1)  # type: ignore[union-attr, arg-type, operator]
        for each in tokenize(text)
    ]


def read_terms(text: str, intercept: bool = False) -> list[Term]:
    return list(Formula(text, _parser=_PARSERS[intercept]))


def is_name(factor: Factor) -> bool:
    return factor.eval_method.value == "lookup"


def variable_factors(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__is_stateful_transform__")


def run_code(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Evaluate code. Transformations such as center() keep their estimates in `state`."""
    return stateful_eval(code, names, None, state, None)


def unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def categorical_settings(value: Any) -> tuple[Any, Any] | None:
    """Return the contrasts and levels of a value that formulaic marks as categorical, or None."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata is None or metadata.kind is not Factor.Kind.CATEGORICAL:
        return None
    is_function = inspect.isfunction(metadata.encoder)
    given = inspect.getclosurevars(metadata.encoder).nonlocals if is_function else {}
    levels = given.get("levels")
    return given.get("contrasts"), levels if np.iterable(levels) else None  # hashed() has a count.


def stated_base(contrasts: Any, levels: list[Any]) -> Any:
    """Return the base category that contr.treatment(base=...) names, or None."""
    base = getattr(contrasts, "base", None)
    return next((level for level in levels if level == base), None)


def split_columns(value: Any) -> tuple[dict[Any, Any], Any]:
    """Return the columns of a spline or a frame, and the metadata that names them."""
    split = as_columns(FactorValues(value))
    parts = {key: part for key, part in split.items() if not str(key).startswith("__")}
    return parts, split.__formulaic_metadata__


def numerical_factor(values: dict[Any, np.ndarray], metadata: Any) -> FactorValues:
    if None in values:
        return FactorValues(values[None], kind="numerical")
    return FactorValues(dict(values), metadata=metadata, kind="numerical")


def categorical_factor(values: pd.Categorical, contrasts: Any, spans: bool) -> FactorValues:
    def guarded(level: Any) -> Any:
        return _GUARD + level if isinstance(level, str) and level.startswith("__") else level

    values = values.rename_categories(guarded)
    if isinstance(getattr(contrasts, "base", None), str):
        contrasts = dataclasses.replace(contrasts, base=guarded(contrasts.base))
    levels = list(values.categories)
    return transforms.C(pd.Series(values), contrasts, levels=levels, spans_intercept=spans)


def specify(terms: Iterable[Term], labels: Mapping[str, str]) -> ModelSpec:
    """Return a specification of the terms, in order, that looks up each factor by its label."""

    def by_label(factor: Factor) -> Factor:
        return (
            Factor(labels[factor.expr], eval_method="lookup") if factor.expr in labels else factor
        )

    return ModelSpec(
        formula=Formula([Term(map(by_label, each.factors)) for each in terms], _ordering="none")
    )


def last_terms(spec: Any, count: int) -> ModelSpec:
    """Return the part of a fitted specification for its last terms, coded as they were."""
    return spec.subset(Formula(list(spec.formula)[-count:], _ordering="none"))


def encode(
    spec: ModelSpec, factors: Mapping[str, Any], nobs: int
) -> tuple[pd.DataFrame, list[list[str]], ModelSpec]:
    """Return the columns, the names that each term gave, and a specification for new data."""
    rows = pd.DataFrame(index=pd.RangeIndex(nobs))
    matrix = spec.get_model_matrix(rows, context=factors, na_action="ignore")
    fitted: Any = matrix.model_spec
    names = [[name.replace(_GUARD, "") for name in term.columns] for term in fitted.structure]
    return unwrapped(matrix), names, fitted
