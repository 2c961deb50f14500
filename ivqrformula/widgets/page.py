"""The explorer's words and tables as HTML."""

from __future__ import annotations

from ..report.tables.html import escaped
from . import sentences
from .details import estimates_table, means_table
from .point import Point
from .view import View

STYLE = """<style>
.ivqr-explorer .widget-html-content {line-height: 1.35; overflow-wrap: anywhere; min-width: 0}
.ivqr-explorer table {border-collapse: collapse; margin: 0 !important}
.ivqr-explorer td, .ivqr-explorer th {padding: 1px 0 1px 14px !important; font-weight: normal}
.ivqr-explorer tr > :first-child {padding-left: 0 !important}
.ivqr-explorer thead {border-bottom: 1px solid #999}
.ivqr-explorer .ivqr-answer {font-size: 115%}
.ivqr-explorer .ivqr-tables {display: flex; flex-wrap: wrap; align-items: start; gap: 8px 40px}
.ivqr-explorer .ivqr-warning {border-left: 4px solid #D55E00; padding-left: 6px; margin-bottom: 6px}
.ivqr-explorer .ivqr-small {font-size: 90%; opacity: 0.8; margin: 6px 0}
.ivqr-explorer .ivqr-chart {color: var(--jp-ui-font-color1, inherit)}
</style>"""


def headline(view: View, point: Point) -> str:
    answer = f'<b class="ivqr-answer">{escaped(sentences.answer(view, point))}</b>'
    below = escaped(sentences.basis(view, point))
    if point.tau != view.tau:
        below = f"<i>That is the nearest fit, while τ = {view.tau:g} is fitted.</i>"
    return f"{answer}<div>{below}</div>"


def details(view: View, point: Point) -> str:
    """The doubts, the tables and the remarks."""
    doubts = [
        f'<div class="ivqr-warning">{escaped(each)}</div>' for each in sentences.doubts(point)
    ]
    tables = estimates_table(view, point).as_html() + means_table(view, point).as_html()
    remarks = escaped(" ".join(sentences.remarks(view, point)))
    return (
        f'{"".join(doubts)}<div class="ivqr-tables">{tables}</div>'
        f'<div class="ivqr-small">{remarks}</div>'
    )


def problem(message: str) -> str:
    return f'<div role="alert" class="ivqr-warning">{escaped(message)}</div>'
