"""What a table's cells can hold, and how numbers and names are spelled."""

from __future__ import annotations

import itertools
import math
import re
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from ..errors import LARGE, fixed
from . import names

STARS = (0.1, 0.05, 0.01)  # The significance levels of one, two and three stars.
_DIGITS = 3  # Significant digits, as journals usually print.
_MOST_DECIMALS = 6  # More would be mostly zeros, so a small number gets an exponent.
_BESIDE_LARGE = 100  # Where other amounts are large, decimals are noise from here up.
_TAU = re.compile(r"\btau\b(?= ?[=±)]|-th\b|$)")


class Name(NamedTuple):
    """The user's text, which a label may replace, within a phrase of ours."""

    name: str
    phrase: str = "{}"


class Text(NamedTuple):
    """The user's text, as written. No label replaces it."""

    text: str
    is_panel_title: bool = False


class Marked(NamedTuple):
    """Text of ours, with the letters of its footnotes. Without text, the letters stand alone."""

    text: str
    marks: str


class Number(NamedTuple):
    """A value. Those of one `term`, such as estimates and standard errors, share decimals."""

    value: float
    term: object = None
    pvalue: float = math.nan  # For stars.
    role: Literal["estimate", "error", "end", "ratio", "pvalue"] = "estimate"
    in_parentheses: bool = False


Entry = str | Name | Text | Marked | Number


class Cell(NamedTuple):
    """A cell as it is printed. `data` is its text, as in statsmodels' tables."""

    data: str
    is_number: bool = False
    is_ours: bool = False  # Whether "tau" in it is the quantile.
    marks: str = ""
    value: float = math.nan  # A number before rounding, for spreadsheets.
    is_panel_title: bool = False

    def __str__(self) -> str:
        return self.data

    def text(self, tau: str = "τ") -> str:
        return with_tau(self.data, tau) if self.is_ours else self.data

    def split(self, tau: str = "τ") -> tuple[str, str]:
        """A number up to its last digit, and the parenthesis and the stars that follow."""
        if not self.is_number:
            return self.text(tau), ""
        body = self.data.rstrip(")*")
        return body, self.data[len(body) :]


class Grid(NamedTuple):
    """A table, ready for any format. A row of one cell is a heading across it."""

    title: Cell
    groups: list[Cell]  # A name over each column, or none at all.
    header: list[Cell]
    rows: list[list[Cell]]
    is_centred: bool

    @property
    def ncols(self) -> int:
        return max(map(len, [self.header, *self.rows]))

    @property
    def spans(self) -> list[tuple[Cell, int]]:
        """Each name over the header, with the number of columns that it spans."""
        return [(name, len(list(run))) for name, run in itertools.groupby(self.groups)]


def with_tau(text: str, symbol: str = "τ") -> str:
    return _TAU.sub(lambda _: symbol, text)


class Style(NamedTuple):
    """The choices that every format takes."""

    digits: int | None = None
    labels: Mapping[str, str] = {}
    stars: Sequence[float] = ()
    has_marks: bool = True

    def legend(self) -> str:
        levels = list(enumerate(self.stars, 1))[::-1]
        return ", ".join(f"{'*' * count} p<{level:g}" for count, level in levels) + "."


def spelled(rows: Sequence[Sequence[Entry]], style: Style) -> list[list[Cell]]:
    """The rows as printed."""

    def term_of(number: Number) -> object:
        parts = number.term if isinstance(number.term, tuple) else (number.term,)
        return tuple(_meaning(part, style) for part in parts)

    terms: dict[object, list[Number]] = {}
    for entry in (entry for row in rows for entry in row):
        if isinstance(entry, Number) and entry.role in ("estimate", "error"):
            terms.setdefault(term_of(entry), []).append(entry)
    decimals = {term: significant_decimals(numbers) for term, numbers in terms.items()}
    if style.digits is not None:
        has_large = any(_typical(numbers, "estimate") >= LARGE for numbers in terms.values())
        for term, numbers in terms.items():
            is_large = _typical(numbers, "estimate") >= (_BESIDE_LARGE if has_large else LARGE)
            decimals[term] = 0 if is_large and not _typical(numbers, "error") < 1 else style.digits

    def cell(entry: Entry) -> Cell:
        if isinstance(entry, Name):
            return Cell(entry.phrase.format(names.label(entry.name, style.labels)))
        if isinstance(entry, Text):
            return Cell(entry.text, is_panel_title=entry.is_panel_title)
        if isinstance(entry, Marked) and not entry.text:
            return Cell(f"[{entry.marks}]" if entry.marks else "")
        if isinstance(entry, Marked):
            return Cell(entry.text, is_ours=True, marks=entry.marks * style.has_marks)
        if isinstance(entry, str):
            return Cell(entry, is_ours=True)
        text = _digits(entry, decimals.get(term_of(entry), _DIGITS), style.digits)
        text = f"({text})" if text and entry.in_parentheses else text
        stars = "*" * sum(bool(entry.pvalue < level) for level in style.stars)
        return Cell(text + stars, bool(text), value=entry.value) if text else Cell("")

    def is_only_marks(row: Sequence[Entry]) -> bool:
        return isinstance(row[-1], Marked) and not row[-1].text

    return [list(map(cell, row)) for row in rows if style.has_marks or not is_only_marks(row)]


def _digits(number: Number, decimals: int, asked: int | None) -> str:
    if number.role == "pvalue":
        decimals = max(asked or _DIGITS, 2)
        smallest = 10.0**-decimals
        return (
            f"<{smallest:.{decimals}f}"
            if number.value < smallest
            else fixed(number.value, decimals)
        )
    if number.role == "ratio":
        decimals = 2 if abs(number.value) < 100 else 0
    if decimals > _MOST_DECIMALS and asked is None and 0 < abs(number.value) < 1e-3:
        return f"{number.value:.{_DIGITS - 1}e}"
    return fixed(number.value, decimals)


def significant_decimals(numbers: Sequence[Number]) -> int:
    """Decimals for three significant digits of an estimate, and 2 or 3 of its standard error."""
    size, error = _typical(numbers, "estimate"), _typical(numbers, "error")
    decimals = _DIGITS - 1 - math.floor(math.log10(size)) if size > 0 else _DIGITS
    if error > 0:
        leading = -math.floor(math.log10(error))
        decimals = min(max(decimals, leading + 1), leading + 2)
        # OLS can be far more precise than the IV columns beside it.
        least = min(each.value for each in numbers if each.role == "error" and each.value > 0)
        if least < 10.0 ** -max(decimals, 0):
            decimals = min(1 - math.floor(math.log10(least)), max(decimals, _MOST_DECIMALS))
    return max(decimals, 0)


def _typical(numbers: Sequence[Number], role: str) -> float:
    sizes = [abs(each.value) for each in numbers if each.role == role and math.isfinite(each.value)]
    return statistics.median_low(sizes) if sizes else math.nan


# --------------------------------------------------------------------------------------------------
# One row for each term, however its models spell it.

Block = list[list[Entry]]  # A row, and any rows without a name under it, such as standard errors.
ABSENT = "No"  # Like a blank, this cell gives way when rows are merged.


def merged(rows: Sequence[Sequence[Entry]], style: Style) -> list[list[Entry]]:
    """Within a panel, join the sections and the rows whose names mean the same.

    Two rows stay apart if some column has a value in both.
    """
    sections: dict[object, list[Block]] = {}
    known: dict[object, list[Block]] = {}
    panel, section = 0, None
    for at, block in enumerate(_blocks(rows)):
        first = block[0][0]
        key = _meaning(first, style) if isinstance(first, Name) else at
        if len(block[0]) == 1:
            panel += isinstance(first, Text) and first.is_panel_title
            section = (panel, key)
            sections.setdefault(section, [block])
            continue
        namesakes = known.setdefault((section, key), [])
        if not any(_fill(earlier, block) for earlier in namesakes):
            namesakes.append(block)
            sections.setdefault(section, []).append(block)
    return [row for blocks in sections.values() for block in blocks for row in block]


def _meaning(entry: object, style: Style) -> object:
    if isinstance(entry, Name):
        return entry.phrase, names.meaning(entry.name, style.labels)
    return entry


def _blocks(rows: Sequence[Sequence[Entry]]) -> Iterator[Block]:
    block: Block = []
    for row in rows:
        if block and (len(row) == 1 or row[0] != ""):
            yield block
            block = []
        block.append(list(row))
    yield from [block] if block else []


def _fill(earlier: Block, block: Block) -> bool:
    """Copy the block's columns into the blanks of an earlier one, if they all fit."""

    def filled(rows: Block) -> set[int]:
        return {
            at
            for row in rows
            for at, entry in enumerate(row[1:], 1)
            if not (math.isnan(entry.value) if isinstance(entry, Number) else entry in ("", ABSENT))
        }

    columns = filled(block)
    if len(earlier) != len(block) or columns & filled(earlier):
        return False
    for into, row in zip(earlier, block, strict=True):
        for at in columns:
            into[at] = row[at]
    return True
