"""Read linear combinations of coefficients, such as `educ + 2 * educ:black = 0`.

A name is matched as it is printed, whatever characters it holds, and the rest is arithmetic.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .. import options
from ..errors import OptionError, listing, suggestion

Combinations = str | Sequence[str] | Mapping[str, float]
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)"


class Linear(NamedTuple):
    """`rows @ params + constants`, with a label for each row."""

    rows: np.ndarray
    constants: np.ndarray
    labels: list[str]


def read_combinations(given: Combinations, names: Sequence[str]) -> Linear:
    """One or more combinations, parted by commas. `a = b` stands for `a - b`."""
    pieces = [piece for text in as_texts(given, names) for piece in pieces_of(text, names)]
    table = np.array([_row(label, code, len(names)) for label, code in pieces])
    return Linear(table[:, :-1], table[:, -1], [label for label, _ in pieces])


def as_texts(given: Combinations, names: Sequence[str]) -> list[str]:
    if isinstance(given, Mapping):
        given = [f"{text} = {value}" for text, value in given.items()]
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise OptionError(f"Write combinations as text, such as '{names[-1]} = 0', not {given!r}.")
    return list(map(str, texts))


def pieces_of(
    text: str, names: Sequence[str], functions: Sequence[str] = ()
) -> list[tuple[str, str]]:
    """Each combination as typed, and as Python with `_3` for the fourth name."""
    spellings = {f"`{name}`": at for at, name in enumerate(names)}
    spellings |= {name: at for at, name in enumerate(names)}
    longest = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    plain = "|".join([_NUMBER, r"\*\*|[-+*/()^]", *(rf"{each}(?=\s*\()" for each in functions)])
    token = re.compile(
        rf"\s*(?:(?P<name>{longest})(?=\s*[-+*/),=^])|(?P<plain>{plain})|(?P<mark>==?|,))"
    )
    pieces = []
    code = ""
    start = 0
    at = 0
    text = text.strip() + ","
    while at < len(text):
        if not (match := token.match(text, at)):
            word = re.split(r"\s*[-+*/=,^]\s*", text[at:].strip())[0]
            word = word.rstrip(")") if word.count(")") > word.count("(") else word
            raise OptionError(f"{word!r} is not a coefficient. {suggestion(word, names)}")
        at = match.end()
        if match["mark"] == ",":
            pieces.append((text[start : at - 1].strip(), f"({code})"))
            code, start = "", at
        elif match["mark"]:
            code += ") - (" if ") - (" not in code else " = "
        else:
            code += f" _{spellings[match['name']]}" if match["name"] else f" {match['plain']}"
    return pieces


def _row(label: str, code: str, size: int) -> np.ndarray:
    """The weight of each coefficient, and then the constant."""

    def unit(at: int) -> np.ndarray:
        return 1.0 * (np.arange(size + 1) == at)

    def refuse() -> NoReturn:
        raise OptionError(
            f"Cannot read {label!r} as a linear combination of coefficients. Write it like "
            "'a + 2 * b', or 'a = b' for a restriction. For anything else there is nlcom."
        )

    def value(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(name):
                return unit(int(name[1:]))
            case ast.Constant(int() | float() as number):
                return number * unit(size)
            case ast.UnaryOp(sign, operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(first, operator, second):
                left, right = value(first), value(second)
                if isinstance(operator, ast.Add | ast.Sub):
                    return left + right if isinstance(operator, ast.Add) else left - right
                if isinstance(operator, ast.Mult) and not left[:-1].any():
                    return left[-1] * right
                if isinstance(operator, ast.Mult) and not right[:-1].any():
                    return left * right[-1]
                if isinstance(operator, ast.Div) and not right[:-1].any() and right[-1]:
                    return left / right[-1]
        refuse()

    try:
        row = value(ast.parse(code, mode="eval").body)
    except SyntaxError:
        row = unit(size)
    if not row[:-1].any() or not np.isfinite(row).all():
        refuse()
    return row


def read_effects(value: Any, names: list[str], known: list[str]) -> np.ndarray:
    """A value for each of the endogenous `names`, from one, a list, or values by name."""
    is_numbered = isinstance(value, pd.Series) and value.index.equals(pd.RangeIndex(len(value)))
    if isinstance(value, Mapping | pd.Series) and not is_numbered:
        # Other known names may come along, as when the value is a fit's params.
        if not set(names) <= set(value.keys()) <= set(known):
            raise OptionError(
                f"value is labelled {listing(value.keys())}. Label it with: {listing(names)}."
            )
        value = [value[name] for name in names]
    alpha = options.floats(value, "value").ravel()
    if len(alpha) not in (1, len(names)):
        raise OptionError(f"Give one value, or one for each of: {listing(names)}.")
    return np.resize(alpha, len(names))
