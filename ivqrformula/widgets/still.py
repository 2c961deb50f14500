"""The whole view as one Vega-Lite specification, with its words and tables, for exports."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from ..report.plots.palette import GREY, INK
from ..report.tables.summary import Table
from ..report.tables.text import with_tau
from . import sentences
from .chart import NEAREST, WIDTH, Spec, only, plots, top_level
from .details import estimates_table, means_table
from .marks import limits, marks
from .point import Point
from .view import View

_LINE_WIDTH, _BOLD_WIDTH = 135, 105  # Characters.
_LINE_HEIGHT, _CHARACTER, _COLUMN = 17, 7, 80  # Pixels.


class _Text(NamedTuple):
    text: str
    x: int = 0
    align: str = "left"
    is_bold: bool = False


Line = list[_Text]


def still_spec(view: View, with_slider: bool = False) -> Spec:
    """On white. With a slider it holds every fitted quantile's words, and shows the nearest."""
    nearest = view.nearest()
    points = view.points() if with_slider or nearest is None else [nearest]
    for job in view.extras([point.tau for point in points]):
        job.run()
    above = {point.tau: list(_headline(view, point)) for point in points}
    below = {point.tau: list(_details(view, point)) for point in points}
    header = _block("above", above)
    if formula := view.session.model.formula:
        lines = textwrap.wrap(formula, _LINE_WIDTH)
        header["title"] = {"text": lines, "fontWeight": "normal", "fontSize": 12, "color": GREY}

    rows = marks(view)
    body = {"vconcat": [header, plots(view, INK), _block("below", below)], "spacing": 10}
    tau = {"name": "tau", "value": view.tau} | ({"bind": _slider(view)} if with_slider else {})
    spec = top_level(INK, "white", body, tau, limits(rows))
    return spec | {"datasets": {"marks": [*rows, *_rows("above", above), *_rows("below", below)]}}


def _headline(view: View, point: Point) -> Iterator[Line]:
    for text in textwrap.wrap(sentences.answer(view, point), _BOLD_WIDTH):
        yield [_Text(text, is_bold=True)]
    yield from _wrapped(sentences.basis(view, point))


def _details(view: View, point: Point) -> Iterator[Line]:
    for doubt in sentences.doubts(point):
        yield from _wrapped(f"Note: {doubt}")
        yield []
    for table in (estimates_table(view, point), means_table(view, point)):
        yield from _tabulated(table)
        yield []
    yield from _wrapped(" ".join(sentences.remarks(view, point)))


def _wrapped(paragraph: str) -> list[Line]:
    return [[_Text(text)] for text in textwrap.wrap(paragraph, _LINE_WIDTH)]


def _tabulated(table: Table) -> Iterator[Line]:
    header, *rows = table.data
    start = _CHARACTER * max(len(row[0]) for row in [header, *rows])
    for at, (name, *cells) in enumerate([list(map(with_tau, header)), *rows]):
        ends = range(start + _COLUMN, start + _COLUMN * (len(cells) + 1), _COLUMN)
        line = [_Text(cell, end, "right") for cell, end in zip(cells, ends, strict=True)]
        yield [each._replace(is_bold=at == 0) for each in [_Text(name), *line]]


def _rows(panel: str, lines: dict[float, list[Line]]) -> Iterator[Spec]:
    for tau, own in lines.items():
        for at, line in enumerate(own):
            for text in line:
                yield {"panel": panel, "tau": tau, "y": at * _LINE_HEIGHT, **text._asdict()}


def _block(panel: str, lines: dict[float, list[Line]]) -> Spec:
    look = {
        "x": {"expr": "datum.x"},
        "y": {"expr": "datum.y"},
        "align": {"expr": "datum.align"},
        "fontWeight": {"expr": "datum.is_bold ? 'bold' : 'normal'"},
        "fontSize": {"expr": "datum.is_bold && datum.panel == 'above' ? 14 : 12"},
    }
    return {
        "width": 2 * WIDTH,
        "height": _LINE_HEIGHT * max(map(len, lines.values()), default=1),
        "transform": [only(panel), *NEAREST],
        "mark": {"type": "text", "baseline": "top", **look},
        "encoding": {"text": {"field": "text", "type": "nominal"}},
    }


def _slider(view: View) -> Spec:
    first, last = view.taus[0], view.taus[-1]
    hundredths = [round(100 * (each - first)) for each in (*view.taus, view.tau)]
    step = (math.gcd(*hundredths) or 1) / 100
    return {"input": "range", "min": first, "max": last, "step": step, "name": "Quantile τ "}
