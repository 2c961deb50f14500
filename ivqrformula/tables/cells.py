"""What a table's cells can hold, and how numbers and names are spelled."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from ..errors import LARGE, OptionError, fixed

STARS = (0.1, 0.05, 0.01)  # The significance levels of one, two and three stars.
_DIGITS = 3  # Significant digits, as journals usually print.
_MOST_DECIMALS = 6  # More would be mostly zeros, so a small number gets an exponent.
_BESIDE_LARGE = 100  # Where other amounts are large, decimals are noise from here up.


class Name(NamedTuple):
    """The user's text, which a label may replace, within a phrase of ours."""

    name: str
    phrase: str = "{}"


class Marked(NamedTuple):
    """Text of ours, with the letters of its footnotes."""

    text: str
    marks: str


class Number(NamedTuple):
    """A value. Those of one `term`, such as estimates and standard errors, share decimals."""

    value: float
    term: object = None
    pvalue: float = math.nan  # For stars.
    role: Literal["estimate", "error", "end", "ratio", "pvalue"] = "estimate"
    in_parentheses: bool = False


Entry = str | Name | Marked | Number


class Cell(NamedTuple):
    """A cell as it is printed. `data` is its text, as in statsmodels' tables."""

    data: str
    is_number: bool = False
    is_ours: bool = False  # Whether "tau" in it is the quantile.
    marks: str = ""

    def __str__(self) -> str:
        return self.data

    def split(self) -> tuple[str, str]:
        """A number up to its last digit, and the parenthesis and the stars that follow."""
        body = self.data.rstrip(")*") if self.is_number else self.data
        return body, self.data[len(body) :]


class Grid(NamedTuple):
    """A table, ready for any format. A row of one cell is a heading across it."""

    title: str
    groups: list[tuple[Cell, int]]  # Names over the header, with how many columns each spans.
    header: list[Cell]
    rows: list[list[Cell]]
    is_centred: bool

    @property
    def ncols(self) -> int:
        return max(map(len, [self.header, *self.rows]))


class Style(NamedTuple):
    """The choices that every format takes."""

    digits: int | None = None
    labels: Mapping[str, str] = {}
    stars: Sequence[float] = ()
    has_marks: bool = True

    def label(self, name: str) -> str:
        """A name's label; for an interaction, its parts' labels."""
        parts = name.split(":")
        if name not in self.labels and len(parts) > 1 and set(parts) & set(self.labels):
            return " × ".join(map(self.label, parts))
        return str(self.labels.get(name, name))

    def legend(self) -> str:
        levels = list(enumerate(self.stars, 1))[::-1]
        return ", ".join(f"{'*' * count} p<{level:g}" for count, level in levels) + "."


def checked_labels(labels: object) -> Mapping[str, str]:
    if not isinstance(labels, Mapping | None):
        raise OptionError("labels must map names to text, such as {'educ': 'Schooling'}.")
    return labels or {}


def spelled(rows: Sequence[Sequence[Entry]], style: Style) -> list[list[Cell]]:
    """The rows as printed."""
    terms: dict[object, list[Number]] = {}
    for entry in (entry for row in rows for entry in row):
        if isinstance(entry, Number) and entry.role in ("estimate", "error"):
            terms.setdefault(entry.term, []).append(entry)
    decimals = {term: significant_decimals(numbers) for term, numbers in terms.items()}
    if style.digits is not None:
        has_large = any(_typical(numbers, "estimate") >= LARGE for numbers in terms.values())
        for term, numbers in terms.items():
            is_large = _typical(numbers, "estimate") >= (_BESIDE_LARGE if has_large else LARGE)
            decimals[term] = 0 if is_large and not _typical(numbers, "error") < 1 else style.digits

    def cell(entry: Entry) -> Cell:
        if isinstance(entry, Name):
            return Cell(entry.phrase.format(style.label(entry.name)))
        if isinstance(entry, Marked):
            return Cell(entry.text, is_ours=True, marks=entry.marks * style.has_marks)
        if isinstance(entry, str):
            return Cell(entry, is_ours=True)
        text = _digits(entry, decimals.get(entry.term, _DIGITS), style.digits)
        text = f"({text})" if text and entry.in_parentheses else text
        stars = "*" * sum(bool(entry.pvalue < level) for level in style.stars)
        return Cell(text + stars, bool(text))

    return [list(map(cell, row)) for row in rows]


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
    return max(decimals, 0)


def _typical(numbers: Sequence[Number], role: str) -> float:
    sizes = [abs(each.value) for each in numbers if each.role == role and math.isfinite(each.value)]
    return statistics.median_low(sizes) if sizes else math.nan
