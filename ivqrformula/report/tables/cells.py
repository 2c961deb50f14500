"""What a table's cells can hold, and how numbers and names are spelled."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...wording import LARGE, fixed

STARS = (0.1, 0.05, 0.01)
_DIGITS = 4
_BESIDE_LARGE = 100  # Where other amounts are large, decimals are noise from here up.


class Name(NamedTuple):
    """The user's text, which a label may replace, within a phrase of ours."""

    name: str
    phrase: str = "{}"


class Number(NamedTuple):
    """A value. Those of one `term`, such as its estimates and errors, get the same decimals."""

    value: float
    term: object = None
    pvalue: float = math.nan  # For stars.
    is_error: bool = False
    in_parentheses: bool = False


Entry = str | Name | Number


class Cell(NamedTuple):
    """A cell as it is printed. `data` is its text, as in statsmodels' tables."""

    data: str
    is_number: bool = False
    is_ours: bool = False  # Whether "tau" in it is the quantile.

    def __str__(self) -> str:
        return self.data


class Style(NamedTuple):
    """The choices that every format takes."""

    digits: int | None = None
    labels: Mapping[str, str] = {}
    stars: Sequence[float] = ()

    def label(self, name: str) -> str:
        """A name's label; for an interaction, its parts' labels."""
        parts = name.split(":")
        if name not in self.labels and len(parts) > 1 and set(parts) & set(self.labels):
            return " × ".join(map(self.label, parts))
        return str(self.labels.get(name, name))

    def legend(self) -> str:
        levels = list(enumerate(self.stars, 1))[::-1]
        return ", ".join(f"{'*' * count} p<{level:g}" for count, level in levels) + "."


def spelled(rows: Sequence[Sequence[Entry]], style: Style) -> list[list[Cell]]:
    """The rows as printed."""
    terms: dict[object, list[Number]] = {}
    for entry in (entry for row in rows for entry in row):
        if isinstance(entry, Number) and entry.term is not None and math.isfinite(entry.value):
            terms.setdefault(entry.term, []).append(entry)
    sizes = {term: max(abs(each.value) for each in numbers) for term, numbers in terms.items()}
    large = _BESIDE_LARGE if max(sizes.values(), default=0) >= LARGE else LARGE
    decimals = {term: _decimals(terms[term], large, style.digits) for term in terms}

    def cell(entry: Entry) -> Cell:
        if isinstance(entry, Name):
            return Cell(entry.phrase.format(style.label(entry.name)))
        if isinstance(entry, str):
            return Cell(entry, is_ours=True)
        text = fixed(
            entry.value, decimals.get(entry.term, _DIGITS if style.digits is None else style.digits)
        )
        text = f"({text})" if text and entry.in_parentheses else text
        return Cell(
            text + "*" * sum(bool(entry.pvalue < level) for level in style.stars), bool(text)
        )

    return [list(map(cell, row)) for row in rows]


def _decimals(numbers: list[Number], large: float, digits: int | None) -> int:
    """The usual digits; none for large amounts; and unless they were asked for, enough to show a
    small error."""
    sizes = sorted(abs(each.value) for each in numbers if not each.is_error) or [0.0]
    error = min(
        (each.value for each in numbers if each.is_error and each.value > 0), default=sizes[-1]
    )
    if sizes[len(sizes) // 2] >= large and error >= 1:
        return 0
    if digits is None and 0 < error < 10.0**-_DIGITS:
        return 1 - math.floor(math.log10(error))
    return _DIGITS if digits is None else digits
