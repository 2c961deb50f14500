"""A table as plain text, as CSV or as Markdown. A name stays text."""

from __future__ import annotations

import csv
import io
import itertools
import locale
import re
import sys
import unicodedata

from .cells import Cell, Grid

_NUMBER = re.compile(r"\(?-?(\d[\d,]*\.?\d*(e[+-]\d+)?|inf)\)?\**")
_GAP = "   "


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
    title = grid.title.text(tau)
    places = list(itertools.accumulate((span for _, span in grid.spans), initial=0))
    for (cell, span), first in zip(grid.spans, places, strict=False):
        widths[first] += max(_width(cell.data) - _spanned(widths[first : first + span]), 0)
    width = max(width, _spanned(widths), _width(title), *(_width(row[0]) for row in texts))
    widths[0] += width - _spanned(widths)

    lines = [title.center(width).rstrip(), "=" * width] if title else ["=" * width]
    if grid.groups:
        pairs = zip(grid.spans, places, strict=False)
        names = [cell.data.center(_spanned(widths[at : at + span])) for (cell, span), at in pairs]
        lines.append(_GAP.join(names).rstrip())
    for at, row in enumerate(texts):
        if len(row) > 1:
            pads = [" " * (size - _width(text)) for text, size in zip(row, widths, strict=True)]
            cells = [pad + text for pad, text in zip(pads[1:], row[1:], strict=True)]
            lines.append(_GAP.join([row[0] + pads[0], *cells]).rstrip())
        elif lines[-1].strip("-=") and len(texts[at - 1]) > 1:
            lines.append(("=" if rows[at][0].is_panel_title else "-") * width)
        if len(row) == 1 and row[0]:
            lines.append(row[0])
        if grid.header and at == 0:
            lines.append("-" * width)
    return "\n".join([*lines, "=" * width])


def _parts(cell: Cell, tau: str) -> tuple[str, str]:
    body, tail = cell.split(tau)
    return body, f"[{cell.marks}]" if cell.marks else tail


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


def as_markdown(grid: Grid) -> str:
    """A pipe table. It has one row of headings, so each holds its group's name too."""

    def content(cell: Cell) -> str:
        marks = f" [{cell.marks}]" if cell.marks else ""
        return markdown_text(cell.text() + marks)

    def line(texts: list[str]) -> str:
        return f"| {' | '.join(texts + [''] * (grid.ncols - len(texts)))} |"

    header = list(map(content, grid.header))
    for at, group in enumerate(grid.groups):
        header[at] = ", ".join(filter(None, [content(group), header[at]]))
    lines = [f"**{content(grid.title)}**", ""] if grid.title.data.strip() else []
    lines += [
        line(header),
        line([":--", *[":-:" if grid.is_centred else "--:"] * (grid.ncols - 1)]),
    ]
    for row in grid.rows:
        if len(row) > 1:
            lines.append(line(list(map(content, row))))
        elif heading := content(row[0]):
            emphasis = "**" if row[0].is_panel_title else "*"
            lines.append(line([emphasis + heading + emphasis]))
    return "\n".join(lines)


def markdown_text(text: str) -> str:
    """Escape what Markdown, GitHub or Pandoc would read as formatting."""
    return re.sub(r"[][\\`*_{}<>|$&~^#@]|(?<=-)-", r"\\\g<0>", " ".join(text.split()))


def markdown_paragraph(text: str) -> str:
    """The start of a paragraph can also make a list, or in Pandoc a table's caption."""
    start = r"^(\(?\d+|\(?[A-Za-z](?=[.)] )|Table(?=:)|)([-+.):=])"
    return re.sub(start, r"\1\\\2", markdown_text(text))


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(bool(unicodedata.combining(character)) for character in text)
