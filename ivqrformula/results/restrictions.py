"""Read restrictions and functions of the coefficients, as users type them.

A linear combination such as ``educ + 2 * educ:black`` becomes ``R b + c`` for the coefficients b,
and a restriction is the hypothesis ``R b + c = 0``. A function such as ``exp(educ) - 1`` becomes a
`Nonlinear`, which the delta method can evaluate at any b. A coefficient's name is matched as it is
printed, whatever characters it holds, and the rest is arithmetic. No code of the user's is run.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import options
from ..errors import FormulaWarning, OptionError, listing, suggestion, warn

Combinations = str | Sequence[str] | Mapping[str, float]
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)"


class Token(NamedTuple):
    """A word of a combination."""

    kind: str  # "name", "term", "number", "function" or "symbol". "either" is a name or a number.
    text: str


class Piece(NamedTuple):
    """One combination. In an equation, `left = right` stands for `left - right`."""

    label: str
    left: list[Token]
    right: list[Token] | None


class Linear(NamedTuple):
    """`rows @ params + constants`, with a label for each row."""

    rows: np.ndarray
    constants: np.ndarray
    labels: list[str]


def read_combinations(given: Combinations, names: Sequence[str]) -> Linear:
    """One or more combinations, separated by commas."""
    return _linear(read_pieces(given, names), names)


def read_restrictions(given: Combinations, names: Sequence[str], value: Any = None) -> Linear:
    """The combinations that a hypothesis sets to zero. A term stands for each of its columns."""
    terms = _columns_of_terms(names)
    pieces = [
        each
        for piece in read_pieces(given, names, terms=list(terms))
        for each in _for_each_column(piece, terms)
    ]
    linear = _linear(pieces, names)
    if value is None:
        return linear
    if equations := [piece.label for piece in pieces if piece.right is not None]:
        raise OptionError(
            f"The restriction {equations[0]!r} already states its value. Leave out the argument "
            "value, or write the restriction without an equals sign."
        )
    values = read_effects(value, linear.labels, [*linear.labels, *names])
    return linear._replace(constants=linear.constants - values)


def read_pieces(
    given: Combinations,
    names: Sequence[str],
    functions: Sequence[str] = (),
    terms: Sequence[str] = (),
) -> list[Piece]:
    """Each combination in `given`. As in linearmodels, `a = b = 0` is `a = 0, b = 0`."""
    if isinstance(given, Mapping):
        given = [f"{text} = {value}" for text, value in given.items()]
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise OptionError(f"Write combinations as text, such as '{names[-1]} = 0', not {given!r}.")
    pattern = _token_pattern(names, functions, terms)
    pieces = []
    for text in map(str, texts):
        for label, sides in _split(text, pattern, [*names, *terms]):
            *firsts, (last_text, last) = sides
            if not firsts:
                pieces.append(Piece(label, last, None))
            for first_text, first in firsts:
                shown = label if len(firsts) == 1 else f"{first_text} = {last_text}"
                pieces.append(Piece(shown, first, last))
    return [_with_numbers_settled(piece) for piece in pieces]


def _token_pattern(
    names: Sequence[str], functions: Sequence[str], terms: Sequence[str]
) -> re.Pattern[str]:
    """The longest name that fits comes first, so that `age-2` is not read as `age` less 2."""

    def any_of(words: Sequence[str], gap: str = "") -> str:
        longest_first = sorted(words, key=len, reverse=True)
        return "|".join(gap.join(map(re.escape, word)) for word in longest_first) or "(?!)"

    end, any_spaces = r"(?=\s*[-+*/),=^])", r"\s*"
    kinds = [
        rf"`(?P<quoted>{any_of(names)})`{end}",
        rf"(?P<name>{any_of(names)}){end}",
        rf"(?P<term>{any_of(terms, any_spaces)}){end}",
        rf"(?P<number>{_NUMBER})",
        rf"(?P<function>{any_of(functions)})(?=\s*\()",
        r"(?P<symbol>\*\*|==|[-+*/()^=,])",
    ]
    return re.compile(rf"\s*(?:{'|'.join(kinds)})")


def _split(
    text: str, pattern: re.Pattern[str], known: Sequence[str]
) -> Iterator[tuple[str, list[tuple[str, list[Token]]]]]:
    """The text between commas, with the text and the tokens of each side of its equals signs."""
    text = text.strip() + ","
    sides: list[tuple[str, list[Token]]] = []
    tokens: list[Token] = []
    at = start = side_start = 0
    while at < len(text):
        if not (match := pattern.match(text, at)):
            word = re.split(r"\s*[-+*/=,^]\s*", text[at:].strip())[0]
            word = word.rstrip(")") if word.count(")") > word.count("(") else word
            raise OptionError(f"{word!r} is not a coefficient. {suggestion(word, known)}")
        kind, at = str(match.lastgroup), match.end()
        if kind == "name" and re.fullmatch(rf"[-+]?{_NUMBER}", match[kind]):
            tokens.append(Token("either", match[kind]))
        elif match["symbol"] not in ("=", "==", ","):
            tokens.append(Token("name" if kind == "quoted" else kind, match[kind]))
        else:
            sides.append((text[side_start : match.start()].strip(), tokens))
            tokens, side_start = [], at
        if match["symbol"] == ",":
            yield text[start : match.start()].strip(), sides
            sides, start = [], at


def _with_numbers_settled(piece: Piece) -> Piece:
    """Where a coefficient is named `1`, a bare 1 is the number, unless nothing else is a name."""
    tokens = piece.left + (piece.right or [])
    unclear = [token.text for token in tokens if token.kind == "either"]
    if not unclear:
        return piece
    advice = (
        f"In {piece.label!r}, {unclear[0]} is both a number and the name of a coefficient. Write "
        f"`{unclear[0]}` for the coefficient, or {unclear[0]}{'0' if '.' in unclear[0] else '.0'} "
        "for the number."
    )
    are_numbers = any(token.kind in ("name", "term") for token in tokens)
    if are_numbers:
        warn(f"{advice} It was read as the number.", FormulaWarning)
    elif len(unclear) > 1:
        raise OptionError(advice)

    def settled(side: list[Token]) -> Iterator[Token]:
        for token in side:
            if token.kind != "either":
                yield token
            elif not are_numbers:
                yield Token("name", token.text)
            elif token.text[0] in "+-":
                yield from (Token("symbol", token.text[0]), Token("number", token.text[1:]))
            else:
                yield Token("number", token.text)

    return Piece(piece.label, list(settled(piece.left)), piece.right and list(settled(piece.right)))


def _columns_of_terms(names: Sequence[str]) -> dict[str, list[str]]:
    """`C(t):x` has `C(t)[T.2]:x` and so on. Only names are used, because a file holds no terms."""
    terms: dict[str, list[str]] = {}
    for name in names:
        term, rest = "", name
        while rest:
            # A level in brackets ends its factor. Brackets in a call, as in levels=[1, 2], stay.
            level = re.match(r"\[.*?\](?=:|$)", rest)
            if level and term.count("(") == term.count(")"):
                rest = rest[level.end() :]
            else:
                term, rest = term + rest[0], rest[1:]
        if term != name:
            terms.setdefault("".join(term.split()), []).append(name)
    return terms


def _for_each_column(piece: Piece, terms: Mapping[str, list[str]]) -> list[Piece]:
    found = [token for token in piece.left + (piece.right or []) if token.kind == "term"]
    if not found:
        return [piece]
    columns = terms["".join(found[0].text.split())]
    if piece.left != found:
        raise OptionError(
            f"{found[0].text} stands for all of {listing(columns, 3)}, so it must stand alone, as "
            f"in '{found[0].text} = 0'. In {piece.label!r}, write out the coefficients."
        )
    rest = piece.label.removeprefix(found[0].text)
    return [Piece(name + rest, [Token("name", name)], piece.right) for name in columns]


class Arithmetic:
    """Works out a piece from left to right, with Python's order of operations.

    `leaf` gives the value of a name or a number, and `apply` that of an operator or a function.
    Sums are loops, so that their length has no limit. Bad grammar raises a SyntaxError.
    """

    def __init__(self, leaf: Callable[[Token], Any], apply: Callable[..., Any]) -> None:
        self._leaf, self._apply = leaf, apply
        self._unread: list[Token] = []

    def value(self, piece: Piece) -> Any:
        left = self._side(piece.left)
        return left if piece.right is None else self._apply("-", left, self._side(piece.right))

    def _side(self, tokens: list[Token]) -> Any:
        self._unread = tokens[::-1]
        value = self._sum()
        if self._unread:
            raise SyntaxError
        return value

    def _take(self, *symbols: str) -> str | None:
        """The next token, if it is one of these symbols."""
        if self._unread and self._unread[-1].kind == "symbol" and self._unread[-1].text in symbols:
            return self._unread.pop().text
        return None

    def _sum(self) -> Any:
        value = self._product()
        while symbol := self._take("+", "-"):
            value = self._apply(symbol, value, self._product())
        return value

    def _product(self) -> Any:
        value = self._power()
        while symbol := self._take("*", "/"):
            value = self._apply(symbol, value, self._power())
        return value

    def _power(self) -> Any:
        if sign := self._take("+", "-"):
            return self._apply("*", self._leaf(Token("number", f"{sign}1")), self._power())
        value = self._operand()
        return self._apply("**", value, self._power()) if self._take("**", "^") else value

    def _operand(self) -> Any:
        if self._take("("):
            value = self._sum()
            if not self._take(")"):
                raise SyntaxError
            return value
        if not self._unread or self._unread[-1].kind == "symbol":
            raise SyntaxError
        token = self._unread.pop()
        if token.kind == "function":
            return self._apply(token.text, self._operand())
        return self._leaf(token)


def _linear(pieces: Sequence[Piece], names: Sequence[str]) -> Linear:
    """Each value is a row with the weight of each coefficient, and then the constant."""
    places = {name: at for at, name in enumerate(names)}

    def leaf(token: Token) -> np.ndarray:
        row = np.zeros(len(names) + 1)
        if token.kind == "name":
            row[places[token.text]] = 1
        else:
            row[-1] = float(token.text)
        return row

    rows = []
    for piece in pieces:
        try:
            with np.errstate(all="ignore"):
                row = Arithmetic(leaf, _linear_operation).value(piece)
        except (SyntaxError, RecursionError):
            row = np.zeros(1)
        if not row[:-1].any() or not np.isfinite(row).all():
            raise OptionError(
                f"Cannot read {piece.label!r} as a linear combination of coefficients. Write it "
                "like 'a + 2 * b', or 'a = b' for a restriction. For anything else there is nlcom."
            )
        rows.append(row)
    table = np.array(rows)
    return Linear(table[:, :-1], table[:, -1], [piece.label for piece in pieces])


def _linear_operation(symbol: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if symbol in ("+", "-"):
        return left + right if symbol == "+" else left - right
    if symbol == "*" and not left[:-1].any():
        return left[-1] * right
    if symbol in ("*", "/") and not right[:-1].any():
        return left * right[-1] if symbol == "*" else left / right[-1]
    raise SyntaxError


def read_effects(value: Any, names: list[str], known: list[str]) -> np.ndarray:
    """A value for each of the `names`, from one, a list, or values by name."""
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


# --------------------------------------------------------------------------------------------------
# Read functions of coefficients, such as `exp(educ) - 1`.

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

    @property
    def labels(self) -> list[str]:
        return [self.label]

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


Quantity = Linear | Nonlinear


def read_quantity(given: str, names: Sequence[str]) -> Quantity:
    """One coefficient, one linear combination, or else one function of the coefficients."""
    found: Sequence[Quantity]
    try:
        found = [read_combinations(given, names)]
    except OptionError:
        found = read_functions(given, names)
    if len(found) > 1 or len(found[0].labels) > 1:
        raise OptionError(f"Give one coefficient or expression at a time, not {given!r}.")
    return found[0]


def _unreadable(label: str) -> OptionError:
    return OptionError(
        f"Cannot read {label!r} as a function of coefficients. Use + - * / **, parentheses and "
        f"{listing(_FUNCTIONS)}, as in 'exp(a) - 1'."
    )
