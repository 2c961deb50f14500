"""Analyse the Python code in a formula, without running it.

`read_expression` finds what each name in a factor refers to, and splits the code into steps.
`check_roles` then checks that no variable is used in two roles, such as outcome and control.

The code is split because its parts must see different observations. A lag needs the observations
that are dropped, `center` must not see them, and a comparison would turn a missing value into
False.
"""

from __future__ import annotations

import ast
import builtins
import itertools
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FormulaError
from .data import UserFrame
from .formulaic_adapter import TRANSFORMS, Term, is_name, is_stateful, variable_factors
from .parse import Parts

_LAGS = {"lag", "lead"}
_SHIFTS = {*_LAGS, "shift", "diff", "pct_change"}
_FILLS = {"fillna", "nan_to_num", "ffill", "bfill", "isna", "isnull", "notna", "notnull", "isnan"}
_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne", "between", "isin"}
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
_SUMS = (ast.Add, ast.Sub, ast.USub)
_OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
AS_TRUTH, AS_NUMBER = "_ivqr_truth_", "_ivqr_number_"


class Step(NamedTuple):
    """A piece of a factor's code. Later steps read its value as `name`."""

    name: str
    code: str
    reads: list[str]  # Columns and earlier steps.
    shifts: bool
    learns: bool  # Like center() or bs(), which must see only the estimation sample.
    is_outside: bool = False  # Data from outside the frame, which may have another length.


@dataclass
class Expression:
    """A factor's steps, the columns and outside names they read, and their state from the fit."""

    label: str
    steps: list[Step] = field(default_factory=list)  # Empty for a bare column.
    inputs: dict[str, str] = field(default_factory=dict)  # Name in the code -> column.
    outside: dict[str, Any] = field(default_factory=dict)
    compared: list[tuple[str, Any]] = field(default_factory=list)  # role == 1 is (role, 1).
    unknown: list[str] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)
    fills: bool = False  # The code deals with missing lags itself.
    crosses_units: bool = False  # The code shifts values with no regard to a panel's units.
    lags_by_index: bool = False  # The code has a lag() that names no period.

    @property
    def shifts(self) -> bool:
        return any(step.shifts for step in self.steps)

    @property
    def learns(self) -> bool:
        return bool(self.steps) and self.steps[-1].learns


def read_expression(
    factor: Any, parts: Parts, data: UserFrame, context: Mapping[str, Any]
) -> Expression:
    """Find what each name in a factor refers to, and split the factor's code into steps.

    A name refers to a column of the data if there is one, unless the name is called as a function.
    """
    found = Expression(parts.label(factor.expr))
    if is_name(factor):
        found.inputs[factor.expr] = parts.aliases.get(factor.expr, factor.expr)
        return found
    root = ast.parse(factor.expr.strip(), mode="eval").body
    lags = [n for n in ast.walk(root) if isinstance(n, ast.Call) and _called(n) in _LAGS]
    for keyword in (keyword for call in lags for keyword in call.keywords):
        name = getattr(keyword.value, "value", None)
        if keyword.arg in ("unit", "period") and isinstance(name, str):
            keyword.value = ast.Name(parts.hide_name(name), ast.Load())  # unit="firm" is unit=firm.
    nodes = list(ast.walk(root))
    _resolve_names(found, nodes, parts, data, context)
    found.compared = [pair for node in nodes for pair in _equalities(node, found)]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    found.fills = any(_called(call) in _FILLS for call in calls)
    found.lags_by_index = any(
        all(each.arg != "period" for each in call.keywords)
        for call in lags
        if _called(call) not in found.outside
    )
    found.crosses_units = (data.index.nlevels > 1 or bool(parts.effects)) and any(
        _called(call) in _SHIFTS - _LAGS and "groupby" not in ast.unparse(call) for call in calls
    )
    for node in nodes:
        is_caret = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_caret and not _is_logical(node, found, data):
            raise FormulaError(
                f"In Python code ^ is not a power. Write {found.label.replace(' ^ ', '**')}."
            )
    _Splitter(found).add(root)
    return found


def _resolve_names(
    found: Expression,
    nodes: list[ast.AST],
    parts: Parts,
    data: UserFrame,
    context: Mapping[str, Any],
) -> None:
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    for node in (node for node in nodes if isinstance(node, ast.Name)):
        name, source = node.id, parts.aliases.get(node.id, node.id)
        value = context.get(name, TRANSFORMS.get(name, getattr(builtins, name, None)))
        if name in parts.strings:
            value = parts.strings[name]
        elif node in functions:
            value = value if callable(value) else TRANSFORMS.get(name)
            if value is None:
                raise FormulaError(
                    f"Unknown function {name!r} in {found.label!r}. Define the function before you "
                    "build the model, or write a NumPy function as np.name(...). For categories, "
                    "write C(...)."
                )
        elif source in data and not (node in owners and isinstance(value, types.ModuleType)):
            found.inputs[name] = source
            continue
        elif node not in owners and (value is None or callable(value)):
            found.unknown.append(source)
        if value is not None and value is not TRANSFORMS.get(name):
            found.outside[name] = value
    if clash := {getattr(node, "id", None) for node in functions} & set(found.inputs):
        raise FormulaError(
            f"{found.label!r} uses {clash.pop()!r} as both a function and a column. Rename the "
            "column, or write the function as np.name(...)."
        )


def _equalities(node: ast.AST, found: Expression) -> Iterator[tuple[str, Any]]:
    """Yield the column and each constant in x == 1, 1 != x or x.isin([1, 2])."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        sides = [node.left, node.comparators[0]]
    elif isinstance(node, ast.Call) and _called(node) in ("eq", "ne", "isin"):
        sides = [getattr(node.func, "value", node.func), *node.args]
    else:
        return
    for column, other in itertools.permutations(sides, 2):
        if isinstance(column, ast.Name) and column.id in found.inputs:
            try:
                value = ast.literal_eval(other)
            except ValueError:
                value = found.outside.get(getattr(other, "id", ""))
            for each in value if isinstance(value, list | tuple | set) else [value]:
                yield column.id, each


def _called(node: ast.AST) -> str | None:
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", None)


def _is_logical(node: ast.AST, found: Expression, data: UserFrame) -> bool:
    """Whether the code can be a truth value."""
    if isinstance(node, ast.BinOp):
        sides = (_is_logical(side, found, data) for side in (node.left, node.right))
        return isinstance(node.op, _LOGIC) and all(sides)
    if isinstance(node, ast.Name) and node.id in found.inputs:
        return bool(data.column(found.inputs[node.id]).dropna().isin([0, 1, False, True]).all())
    is_negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
    return not (is_negative or isinstance(node, ast.Constant | ast.Name))


def _convert_operands(node: ast.AST) -> None:
    """Make &, | and ~ read a dummy as true or false, and + and - read a truth value as 1 or 0."""
    if isinstance(node, _OWN_SCOPES):
        return
    for child in ast.iter_child_nodes(node):
        _convert_operands(child)
    if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, _LOGIC + _SUMS):
        converter = ast.Name(AS_TRUTH if isinstance(node.op, _LOGIC) else AS_NUMBER)
        for side in ("left", "right") if isinstance(node, ast.BinOp) else ("operand",):
            setattr(node, side, ast.Call(converter, [getattr(node, side)], []))


class _Splitter(ast.NodeTransformer):
    """Splits a factor's code into steps.

    Each shift gets its own step. So does the argument of a shift, of C() and of a transformation
    such as center(), and so do data from outside the frame that are used in a comparison.
    """

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def add(self, node: ast.expr) -> ast.Name:
        found, shifts = self.expression, _called(node) in _SHIFTS
        node = self._call(node) if isinstance(node, ast.Call) else self.visit(node)
        known = {*found.inputs, *(step.name for step in found.steps)}
        inner = list(ast.walk(node))
        reads = sorted({each.id for each in inner if isinstance(each, ast.Name)} & known)
        name, learns = f"_step_{len(found.steps)}_", any(map(self._learns, inner))
        _convert_operands(node)
        found.steps.append(Step(name, ast.unparse(node), reads, shifts, learns))
        return ast.Name(name)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        return self.add(node) if _called(node) in _SHIFTS else self._call(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        node.left = self._compared(node.left)
        node.comparators = [self._compared(each) for each in node.comparators]
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        # In df.x[df.g > 0] the comparison selects from another frame, and drops no observation.
        return node if self._reads_outside_data(node.value) else self.generic_visit(node)  # type: ignore[return-value]

    def visit(self, node: ast.AST) -> Any:
        return node if isinstance(node, _OWN_SCOPES) else super().visit(node)

    def _call(self, node: ast.Call) -> Any:
        name, owner = _called(node), node.func
        if isinstance(owner, ast.Name):
            if node.args and (name in (*_LAGS, "C") or self._learns(node)):
                node.args[0] = self._apart(node.args[0])
        elif name in _SHIFTS and isinstance(owner, ast.Attribute):
            if _called(owner.value) == "groupby":
                owner = owner.value.func  # type: ignore[attr-defined]
            if isinstance(owner, ast.Attribute) and not isinstance(owner.value, ast.Name):
                owner.value = self._apart(owner.value)
        elif name in _COMPARISONS and isinstance(owner, ast.Attribute):
            owner.value = self._compared(owner.value)
        return self.generic_visit(node)

    def _compared(self, node: ast.expr) -> ast.expr:
        if not self._reads_outside_data(node):
            return self.visit(node)
        name, steps = self.add(node), self.expression.steps
        steps[-1] = steps[-1]._replace(is_outside=True)
        return name

    def _reads_outside_data(self, node: ast.expr) -> bool:
        names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
        values = (self.expression.outside.get(name) for name in names)
        return any(isinstance(each, pd.DataFrame | pd.Series | np.ndarray) for each in values)

    def _apart(self, node: ast.expr) -> ast.expr:
        return node if getattr(node, "id", None) in self.expression.inputs else self.add(node)

    def _learns(self, node: ast.AST) -> bool:
        name = getattr(getattr(node, "func", None), "id", "")
        return is_stateful(self.expression.outside.get(name, TRANSFORMS.get(name)))


def check_roles(parts: Parts, expressions: dict[str, Expression]) -> list[str]:
    """Refuse a term that depends on the outcome, and a control that depends on an endogenous term.

    An instrument may depend on an endogenous term, but that is seldom intended. The warnings about
    such instruments are returned.
    """

    def reads(term: Term) -> set[str]:
        keys = (factor.expr for factor in variable_factors(term))
        used = (expressions.get(key) or expressions[f"|{key}"] for key in keys)
        return {name for each in used if not each.shifts for name in each.inputs.values()}

    def depends(term: Term, on: Term) -> bool:
        return bool(reads(on)) and reads(on) <= reads(term)

    label = parts.term_label
    for term in parts.exog + parts.endog + parts.instruments + parts.effects:
        if depends(term, parts.outcome):
            raise FormulaError(
                f"The outcome {label(parts.outcome)!r} is also on the right of ~, in "
                f"{label(term)!r}. Remove that term."
            )
    for inside, outside in ((d, x) for d in parts.endog for x in parts.exog + parts.effects):
        name, other = label(inside), label(outside)
        if inside == outside:
            raise FormulaError(
                f"{name!r} is both exogenous and endogenous. Keep the variable inside the bracket "
                "block if it is endogenous, and outside if it is exogenous."
            )
        if depends(outside, inside):
            raise FormulaError(
                f"{other!r} depends on the endogenous regressor {name!r}, so the term is "
                "endogenous too. Move the term into the bracket block, with an instrument of its "
                f"own: [{name} + {other} ~ ...]."
            )
    return [
        f"The instrument {label(z)!r} is computed from the endogenous regressor {label(d)!r}, so "
        "the instrument is unlikely to be exogenous."
        for d in parts.endog
        for z in parts.instruments
        if z not in parts.endog and depends(z, d)
    ]
