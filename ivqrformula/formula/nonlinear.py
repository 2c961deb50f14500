"""Read functions of coefficients, such as `exp(educ) - 1`. No code of the user's is run."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import OptionError, listing
from .restrictions import Combinations, as_texts, pieces_of

_FUNCTIONS = {"exp": np.exp, "log": np.log, "ln": np.log, "sqrt": np.sqrt}
_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}


class Nonlinear(NamedTuple):
    """One function. It takes the coefficients at `places`, with a row for each point."""

    label: str
    places: list[int]
    tree: ast.expr

    def values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # A draw can fall outside a function's domain.
            return self._value(self.tree, points)[:, None]

    def _value(self, node: ast.expr, points: np.ndarray) -> Any:
        match node:
            case ast.Name(name) if name not in _FUNCTIONS:
                return points[:, self.places.index(int(name[1:]))]
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.UnaryOp(sign, operand):
                return (-1 if isinstance(sign, ast.USub) else 1) * self._value(operand, points)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = self._value(left, points), self._value(right, points)
                return _OPERATORS[type(operator)](*operands)
            case ast.Call(ast.Name(name), [argument]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._value(argument, points))
        raise _unreadable(self.label)


def read_functions(given: Combinations, names: Sequence[str]) -> list[Nonlinear]:
    found = []
    for text in as_texts(given, names):
        for label, code in pieces_of(text, names, list(_FUNCTIONS)):
            places = sorted({int(at) for at in re.findall(r"_(\d+)", code)})
            try:
                tree = ast.parse(code.replace("^", "**"), mode="eval").body
            except SyntaxError:
                raise _unreadable(label) from None
            if not places:
                raise _unreadable(label)
            found.append(Nonlinear(label, places, tree))
    return found


def _unreadable(label: str) -> OptionError:
    return OptionError(
        f"Cannot read {label!r} as a function of coefficients. Use + - * / **, parentheses and "
        f"{listing(_FUNCTIONS)}, as in 'exp(a) - 1'."
    )
