"""Read functions of coefficients, such as `exp(educ) - 1`. No code of the user's is run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import OptionError, listing
from .restrictions import Arithmetic, Combinations, Piece, Token, read_pieces

_FUNCTIONS = {"exp": np.exp, "log": np.log, "ln": np.log, "sqrt": np.sqrt}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_OPERATIONS: dict[str, Callable[..., Any]] = {**_FUNCTIONS, **_OPERATORS}


class Nonlinear(NamedTuple):
    """One function. It takes the coefficients at `places`, with a row for each point."""

    piece: Piece
    names: list[str]  # Of those coefficients.
    places: list[int]

    @property
    def label(self) -> str:
        return self.piece.label

    def values(self, points: np.ndarray) -> np.ndarray:
        columns = dict(zip(self.names, points.T, strict=True))

        def leaf(token: Token) -> Any:
            return columns[token.text] if token.kind == "name" else float(token.text)

        arithmetic = Arithmetic(leaf, lambda name, *operands: _OPERATIONS[name](*operands))
        with np.errstate(all="ignore"):  # A draw can fall outside a function's domain.
            return arithmetic.value(self.piece)[:, None]


def read_functions(given: Combinations, names: Sequence[str]) -> list[Nonlinear]:
    found = []
    for piece in read_pieces(given, names, list(_FUNCTIONS)):
        used = {token.text for token in piece.left + (piece.right or []) if token.kind == "name"}
        places = [at for at, name in enumerate(names) if name in used]
        function = Nonlinear(piece, [names[at] for at in places], places)
        if not places:
            raise _unreadable(piece.label)
        try:
            function.values(np.ones((1, len(places))))  # A trial finds any fault of grammar.
        except (SyntaxError, RecursionError):
            raise _unreadable(piece.label) from None
        found.append(function)
    return found


def _unreadable(label: str) -> OptionError:
    return OptionError(
        f"Cannot read {label!r} as a function of coefficients. Use + - * / **, parentheses and "
        f"{listing(_FUNCTIONS)}, as in 'exp(a) - 1'."
    )
