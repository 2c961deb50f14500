"""The explorer as a still picture or a file."""

from __future__ import annotations

import base64
import html
import itertools
import json
import math
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import vl_convert

from ..results.plots import GREY, INK
from ..tables.html import escaped
from ..tables.summary import Table
from .chart import NEAREST, WIDTH, Spec, description, limits, marks, only, plots, top_level
from .page import answer, basis, estimates_table, means_table, pin_lines, remarks, warning_lines
from .session import Point
from .view import View

_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Quantile first stage</title>
<style>
body {{font-family: sans-serif; background: white; color: #222; max-width: 900px; margin: 1em auto}}
svg {{max-width: 100%; height: auto}}
input {{width: 60%; vertical-align: middle}}
#chart {{display: block}}
</style>
<div id="chart" aria-label="{description}"></div>
<script>{script}</script>
<script>vegaEmbed("#chart", {spec}, {{renderer: "svg", actions: false}});</script>
</html>
"""
_GLOBALS = "window.vegaEmbed = vegaEmbed;"
SUFFIXES = (".html", ".svg", ".png", ".pdf")


def contents(view: View, suffix: str) -> bytes:
    spec = still_spec(view, with_slider=suffix == ".html")
    if suffix == ".png":
        return vl_convert.vegalite_to_png(spec, scale=2)
    if suffix == ".pdf":
        return vl_convert.vegalite_to_pdf(spec)
    if suffix == ".svg":
        return vl_convert.vegalite_to_svg(spec).encode()
    text = json.dumps(spec).replace("<", r"\u003c")  # Or a name could close the script.
    script = vl_convert.javascript_bundle(_GLOBALS)
    return _PAGE.format(
        description=html.escape(description(view)), script=script, spec=text
    ).encode()


def still(view: View, css_class: str) -> dict[str, str]:
    """A display bundle with a picture of the view, for the saved notebook."""
    png = base64.b64encode(contents(view, ".png")).decode()
    attributes = f'class="{css_class}" alt="{html.escape(description(view))}" width="860"'
    image = f'<img {attributes} src="data:image/png;base64,{png}">'
    return {
        "text/html": _hiding_error(css_class) + image,
        "image/png": png,
        "text/plain": description(view),
    }


def still_words(formula: str | None, view: View | None, css_class: str) -> dict[str, str]:
    """What a notebook keeps if it is saved before the picture is ready."""
    words = f"The explorer{f' of {formula}' if formula else ''} was saved before its curves were "
    words += "complete. Run the cell to see them."
    if view is not None and (point := view.nearest()) is not None:
        words += f" {answer(view, point)}"
    paragraph = f'<p class="{css_class}">{escaped(words)}</p>'
    return {"text/html": _hiding_error(css_class) + paragraph, "text/plain": words}


def _hiding_error(css_class: str) -> str:
    """In a reopened notebook the widget has no kernel, and would show only an error.

    A live explorer instead hides whatever has the `css_class`.
    """
    dead_widget = f".jp-OutputArea-child:has(+ * .{css_class}):not(:has(.ivqr-explorer))"
    return f"<style>{dead_widget} {{display: none}}</style>"


# --------------------------------------------------------------------------------------------------
# The whole view as one Vega-Lite specification, with its words and tables, for exports.

_LINE_WIDTH, _BOLD_WIDTH = 135, 105  # Characters that fit across the two plots.
_LINE_HEIGHT, _CHARACTER, _GAP = 17, 7, 12  # Pixels, for 12-pixel type.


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
    for own, point in itertools.product(map(view.of, view.pins), points):
        if own.point(point.tau) is None:
            own.fitting(point.tau).run()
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
    for text in textwrap.wrap(answer(view, point), _BOLD_WIDTH):
        yield [_Text(text, is_bold=True)]
    for paragraph in (basis(view, point), *view.problems()):
        yield from _wrapped(paragraph)


def _details(view: View, point: Point) -> Iterator[Line]:
    for warning in warning_lines(view, point):
        yield from _wrapped(f"Warning: {warning}")
        yield []
    for table in (estimates_table(view, point), means_table(view, point)):
        yield from _tabulated(table)
        yield []
    for paragraph in (*pin_lines(view, point.tau), " ".join(remarks(view, point))):
        yield from _wrapped(paragraph)


def _wrapped(paragraph: str) -> list[Line]:
    return [[_Text(text)] for text in textwrap.wrap(paragraph, _LINE_WIDTH)]


def _tabulated(table: Table) -> Iterator[Line]:
    rows = [[cell.text() for cell in row] for row in table]
    widths = (_CHARACTER * max(map(len, column)) + _GAP for column in zip(*rows, strict=True))
    _, *ends = itertools.accumulate(widths)
    for at, (name, *cells) in enumerate(rows):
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
