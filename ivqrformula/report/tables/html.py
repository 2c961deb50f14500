"""A table as HTML. A name stays text."""

from __future__ import annotations

import html

from .cells import Cell
from .text import right_pads, with_tau


def escaped(text: str) -> str:
    """Escape for HTML. A dollar gets an element of its own, so MathJax finds no pair."""
    return html.escape(text).replace("$", "<span>$</span>")


def as_html(title: str, rows: list[list[Cell]], has_header: bool) -> str:
    ncols, lines = max(map(len, rows)), []
    for at, (row, pads) in enumerate(zip(rows, right_pads(rows), strict=True)):
        tag = "th" if len(row) == 1 or (has_header and at == 0) else "td"
        cells = []
        for column, (cell, pad) in enumerate(zip(row, pads, strict=True)):
            style = f"text-align:{'right' if column else 'left'}"
            if cell.is_number:  # In a font of one width, padding lines up the decimal points.
                style += f";font-family:monospace;white-space:nowrap;padding-right:{pad + 1}ch"
            opening = f'{tag} style="{style}"'
            if len(row) == 1:
                opening = f'{tag} colspan="{ncols}" style="{style};border-top:1px solid #999"'
            cells.append(
                f"<{opening}>{escaped(with_tau(cell.data) if cell.is_ours else cell.data)}</{tag}>"
            )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    caption = f"<caption>{escaped(title)}</caption>" if title else ""
    head = f"<thead>{lines.pop(0)}</thead>" if has_header else ""
    opening, body = '<table class="simpletable" style="margin:0 0 0.8em 0">', "\n".join(lines)
    return f"{opening}{caption}{head}<tbody>\n{body}\n</tbody></table>"
