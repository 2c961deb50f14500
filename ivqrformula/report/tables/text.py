"""A table as plain text, or as CSV."""

from __future__ import annotations

import csv
import io
import locale
import re
import sys
import unicodedata

from .cells import Cell

_TAU = re.compile(r"\btau\b(?= ?[=±)]|$)")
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


def tail(cell: Cell) -> str:
    """What follows a number's whole part: decimals, a parenthesis and stars."""
    return re.sub(r"^\(?-?[\d,]*", "", cell.data) if cell.is_number else ""


def right_pads(rows: list[list[Cell]]) -> list[list[int]]:
    """The spaces after each cell that bring a column's decimal points into line."""
    columns = zip(*(row for row in rows if len(row) > 1), strict=True)
    longest = [max(len(tail(cell)) for cell in column) for column in columns]
    return [
        [
            (most - len(tail(cell))) * cell.is_number
            for cell, most in zip(row, longest, strict=False)
        ]
        for row in rows
    ]


def as_text(title: str, rows: list[list[Cell]], has_header: bool, width: int = 0) -> str:
    tau = printable_tau()
    texts = [
        [
            (with_tau(cell.data, tau) if cell.is_ours else cell.data) + " " * pad
            for cell, pad in zip(*pair, strict=True)
        ]
        for pair in zip(rows, right_pads(rows), strict=True)
    ]
    widths = [
        max(map(_width, column))
        for column in zip(*(row for row in texts if len(row) > 1), strict=True)
    ]
    natural = sum(widths) + len(_GAP) * (len(widths) - 1)
    width = max(width, natural, _width(title), *(_width(row[0]) for row in texts))
    widths[0] += width - natural
    lines = [title.center(width).rstrip(), "=" * width] if title else ["=" * width]
    for at, row in enumerate(texts):
        if len(row) > 1:
            pads = [" " * (size - _width(text)) for text, size in zip(row, widths, strict=True)]
            cells = [pad + text for pad, text in zip(pads[1:], row[1:], strict=True)]
            lines.append(_GAP.join([row[0] + pads[0], *cells]).rstrip())
        elif lines[-1].strip("-="):
            lines.append("-" * width)
        if len(row) == 1 and row[0]:
            lines.append(row[0])
        if (len(row) == 1 and row[0]) or (has_header and at == 0):
            lines.append("-" * width)
    return "\n".join([*lines, "=" * width])


def as_csv(rows: list[list[Cell]]) -> str:
    """Text that a spreadsheet would run starts with an apostrophe."""

    def guarded(cell: Cell) -> str:
        if cell.is_number:
            return cell.data.replace(",", "")
        runs = cell.data.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(
            cell.data
        )
        return "'" + cell.data if runs else cell.data

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(guarded, row) for row in rows])
    return out.getvalue()


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(bool(unicodedata.combining(character)) for character in text)
