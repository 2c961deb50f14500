"""A table as HTML. A name stays text."""

from __future__ import annotations

import html

from .cells import Cell, Grid

_RULE = "1px solid #999"
_HANGING = "display:inline-block;width:0;text-align:left"  # It takes no room, so numbers line up.


def escaped(text: str) -> str:
    """Escape for HTML. A dollar gets an element of its own, so MathJax finds no pair."""
    return html.escape(text).replace("$", "<span>$</span>")


def page(body: str) -> str:
    """A whole file, which names its encoding."""
    style = "table{border-collapse:collapse;border-block:1px solid} thead{border-bottom:1px solid}"
    head = f'<meta charset="utf-8"><title>Table</title><style>{style}</style>'
    return f"<!DOCTYPE html>\n{head}\n{body}"


def as_html(grid: Grid) -> str:
    def line(row: list[Cell], tag: str) -> str:
        if len(row) == 1:
            font = "bold" if row[0].is_panel_title else "normal;font-style:italic"
            style = f"text-align:left;font-weight:{font};border-top:{_RULE}"
            return f'<tr><th colspan="{grid.ncols}" style="{style}">{_content(row[0])}</th></tr>'
        side = (
            "center;padding:0.15em 1.5em"
            if grid.is_centred
            else "right;padding:0.15em 1.5em 0.15em 0.3em"
        )
        styles = ["left;padding:0.15em 0.5em", *[f"{side};white-space:nowrap"] * (len(row) - 1)]
        cells = [
            f'<{tag} style="text-align:{style}">{_content(cell)}</{tag}>'
            for cell, style in zip(row, styles, strict=True)
        ]
        return f"<tr>{''.join(cells)}</tr>"

    groups = "".join(
        f'<th colspan="{span}" style="text-align:center">{_content(cell)}</th>'
        for cell, span in grid.spans
    )
    head = (groups and f"<tr>{groups}</tr>") + (line(grid.header, "th") if grid.header else "")
    parts = [
        '<table class="simpletable" style="margin:0 0 0.8em 0;font-variant-numeric:tabular-nums">',
        grid.title.data and f"<caption>{escaped(grid.title.text())}</caption>",
        head and f"<thead>{head}</thead>",
        "<tbody>",
        *(line(row, "td") for row in grid.rows),
        "</tbody></table>",
    ]
    return "\n".join(filter(None, parts))


def _content(cell: Cell) -> str:
    body, tail = cell.split()
    if cell.is_number:
        body = body.replace("inf", "∞")
    if body.startswith("(") and cell.is_number:  # Both parentheses hang, or neither.
        body, tail = body + tail, ""
    body = escaped(body)
    tail = f"<sup>{cell.marks}</sup>" if cell.marks else tail
    return f'{body}<span style="{_HANGING}">{tail}</span>' if tail else body
