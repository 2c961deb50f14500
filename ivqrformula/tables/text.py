"""A table as plain text, or as CSV."""

from __future__ import annotations

import csv
import io
import itertools
import locale
import re
import sys
import unicodedata

from .cells import Cell, Grid

_TAU = re.compile(r"\btau\b(?= ?[=±)]|-th\b|$)")
_NUMBER = re.compile(r"\(?-?(\d[\d,]*\.?\d*(e[+-]\d+)?|inf)\)?\**")
_GAP = "   "


def with_tau(text: str, symbol: str = "τ") -> str:
    return _TAU.sub(lambda _: symbol, text)


def printable_tau() -> str:
    """The letter, unless printing it or writing it to a file would fail, as it can on Windows."""
    try:
        "τ".encode(locale.getpreferredencoding(False))
        "τ".encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return "tau"
    return "τ"


def as_text(grid: Grid, width: int = 0) -> str:
    """Numbers end under their header, and parentheses and stars hang beyond it."""
    tau, rows = printable_tau(), [grid.header, *grid.rows] if grid.header else grid.rows
    parts = [[_parts(cell, tau) for cell in row] for row in rows]
    columns = list(zip(*(row for row in parts if len(row) > 1), strict=True))
    hangs = [0, *(max(len(tail) for _, tail in column) for column in columns[1:])]
    texts = [
        [body + tail.ljust(hang) for (body, tail), hang in zip(row, hangs, strict=False)]
        for row in parts
    ]
    widths = [
        max(map(_width, each)) for each in zip(*(row for row in texts if len(row) > 1), strict=True)
    ]
    places = list(itertools.accumulate((span for _, span in grid.groups), initial=0))
    for (cell, span), first in zip(grid.groups, places, strict=False):
        widths[first] += max(_width(cell.data) - _spanned(widths[first : first + span]), 0)
    width = max(width, _spanned(widths), _width(grid.title), *(_width(row[0]) for row in texts))
    widths[0] += width - _spanned(widths)

    lines = [grid.title.center(width).rstrip(), "=" * width] if grid.title else ["=" * width]
    if grid.groups:
        pairs = zip(grid.groups, places, strict=False)
        names = [cell.data.center(_spanned(widths[at : at + span])) for (cell, span), at in pairs]
        lines.append(_GAP.join(names).rstrip())
    for at, row in enumerate(texts):
        if len(row) > 1:
            pads = [" " * (size - _width(text)) for text, size in zip(row, widths, strict=True)]
            cells = [pad + text for pad, text in zip(pads[1:], row[1:], strict=True)]
            lines.append(_GAP.join([row[0] + pads[0], *cells]).rstrip())
        elif lines[-1].strip("-="):
            lines.append("-" * width)
        if len(row) == 1 and row[0]:
            lines.append(row[0])
        if grid.header and at == 0:
            lines.append("-" * width)
    return "\n".join([*lines, "=" * width])


def _parts(cell: Cell, tau: str) -> tuple[str, str]:
    body, tail = cell.split()
    return with_tau(body, tau) if cell.is_ours else body, f"[{cell.marks}]" if cell.marks else tail


def _spanned(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def as_csv(rows: list[list[Cell]]) -> str:
    """Text that a spreadsheet would run starts with an apostrophe."""

    def guarded(cell: Cell) -> str:
        if cell.is_number:
            return cell.data.replace(",", "")
        is_formula = cell.data.lstrip().startswith(("=", "+", "-", "@"))
        runs = is_formula and not _NUMBER.fullmatch(cell.data)
        return "'" * runs + cell.data + f" [{cell.marks}]" * bool(cell.marks)

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(guarded, row) for row in rows])
    return out.getvalue()


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(bool(unicodedata.combining(character)) for character in text)
