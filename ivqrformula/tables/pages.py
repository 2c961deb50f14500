"""Split a table that is too wide or too long for a page, so that its type stays readable.

Widths are estimates in ems, the size of the type, for a font like Computer Modern or Times.
"""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable

from .cells import Cell, Grid

GAP = 0.7  # The least between two columns. In LaTeX, a number's stars hang into it.
WIDEST_NAMES = 15.0  # Longer names in the first column are wrapped.
_NARROW, _WIDE = " .,:;!|'()[]fijlrt-", "mwMW=+<>%&×≥≤−"


def column_widths(grid: Grid, star: float = 0.0) -> list[float]:
    """The width of each column, with its gap. `star` is the width of a star that does not hang."""
    rows = [row for row in (grid.header, *grid.rows) if len(row) > 1]
    widths = [max(width(cell, star) for cell in column) for column in zip(*rows, strict=True)]
    widths = [each + GAP for each in (min(widths[0], WIDEST_NAMES), *widths[1:])]
    first = 0
    for name, span in grid.spans:
        lacking = max(
            min(width(name), widest_group(span)) + GAP - sum(widths[first : first + span]), 0
        )
        widths[first + span - 1] += lacking
        first += span
    return widths


def widest_group(span: int) -> float:
    """A longer name over that many columns is wrapped."""
    return 4.0 * (span + 1)


def width(cell: Cell, star: float = 0.0) -> float:
    def of(character: str) -> float:
        if unicodedata.east_asian_width(character) in "WF":
            return 1.0
        if character in _NARROW:
            return 0.39 if character in "()r" else 0.3
        return 0.77 if character in _WIDE or character.isupper() else 0.5

    text = cell.data.rstrip("*") if cell.is_number else cell.text()
    return sum(map(of, text)) + star * (cell.data.count("*") * cell.is_number + len(cell.marks))


def split_columns(
    grid: Grid, room: float, max_columns: int | None, star: float = 0.0
) -> list[Grid]:
    """Parts that repeat the first column. Each fits the `room`, or else has up to `max_columns`."""

    def part(start: int, end: int) -> Grid:
        def cut(row: list[Cell]) -> list[Cell]:
            return row[:1] + row[1 + start : 1 + end]

        rows = list(map(cut, grid.rows))
        return grid._replace(groups=cut(grid.groups), header=cut(grid.header), rows=rows)

    def fits(start: int, end: int) -> bool:
        if max_columns is not None:
            return end - start <= max_columns
        return sum(column_widths(part(start, end), star)) <= room

    def harm(at: int) -> float:
        """A cut is best between two groups of columns."""
        return float(bool(grid.groups) and grid.groups[at] == grid.groups[at + 1])

    return [part(*ends) for ends in _best_split(grid.ncols - 1, fits, harm)]


def split_rows(grid: Grid, max_rows: int) -> list[Grid]:
    """Parts that repeat the header, and the headings that their first row stands under."""
    rows = grid.rows

    def harm(at: int) -> float:
        """A cut is best before a panel, and never under a heading or above a standard error."""
        if len(rows[at - 1]) == 1 or (len(rows[at]) > 1 and not rows[at][0].data):
            return math.inf
        return 0 if rows[at][0].is_panel_title else 1 if len(rows[at]) == 1 else 2

    def headings_over(start: int) -> list[list[Cell]]:
        headings = [row for row in rows[:start] if len(row) == 1]
        panels = [row for row in headings if row[0].is_panel_title][-1:]
        if not headings or rows[start][0].is_panel_title:
            return []
        is_in_section = len(rows[start]) > 1 and not headings[-1][0].is_panel_title
        return panels + headings[-1:] if is_in_section else panels

    pieces = _best_split(len(rows), lambda start, end: end - start <= max_rows, harm)
    return [grid._replace(rows=headings_over(start) + rows[start:end]) for start, end in pieces]


def _best_split(
    count: int, fits: Callable[[int, int], bool], harm: Callable[[int], float]
) -> list[tuple[int, int]]:
    """The fewest pieces that fit; among those the least harmful cuts, and then the most even."""
    if fits(0, count):
        return [(0, count)]
    best: list[tuple[tuple[float, ...], list[tuple[int, int]]]] = [((0, 0, 0, 0), [])]
    for end in range(1, count + 1):
        choices = []
        for start in range(end - 1, -1, -1):
            if end - start > 1 and not fits(start, end):
                break
            (forbidden, number, harmed, unevenness), pieces = best[start]
            added = harm(start) if start else 0
            score = (
                forbidden + math.isinf(added),
                number + 1,
                harmed + (0 if math.isinf(added) else added),
                unevenness + (end - start) ** 2,
            )
            choices.append((score, [*pieces, (start, end)]))
        best.append(min(choices))
    return best[-1][1]
