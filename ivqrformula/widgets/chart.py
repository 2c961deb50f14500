"""The picture, as a Vega-Lite specification that follows the parameter `tau` with no kernel."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import altair as alt

from ..report.plots.palette import COLOURS, GREY, INK
from ..wording import percent
from . import sentences
from .marks import legend_name, limits, marks
from .view import View

Spec = dict[str, Any]
_WIDTH, _HEIGHT = 370, 170  # Of a panel. In a notebook the width follows the pane's.
_TITLE_WIDTH, _LINE_WIDTH, _LINE_HEIGHT = 44, 125, 15  # Characters, characters, pixels.
_CROSS = "M-1,-1L1,1M-1,1L1,-1"
_NEAREST: list[Spec] = [
    {"calculate": "abs(datum.tau - tau) + 1e-9 * datum.tau", "as": "distance"},
    {"joinaggregate": [{"op": "min", "field": "distance", "as": "least"}]},
    {"filter": "datum.distance == datum.least"},
]
_THUMB_LABEL = (
    "'τ = ' + format(tau, '~g') + "
    "(datum.distance < 1e-6 ? '' : ', nearest fit ' + format(datum.tau, '~g'))"
)
_TOOLTIP = [
    {"field": field, "title": title, "type": "nominal"}
    for field, title in [
        ("series", "Term"),
        ("tau", "Quantile"),
        ("shown", "Value"),
        ("interval", "Interval"),
        ("p", "P-value"),
        ("state", "Reading"),
    ]
]


def live_spec(view: View) -> Spec:
    """The chart without its marks, which are sent as they come. It takes the page's text colour."""
    ranges = [{"name": name, "value": value} for name, value in limits([]).items()]
    return _top_level(
        "currentColor",
        "transparent",
        _panels(view, "currentColor"),
        [{"name": "tau", "value": 0.5}, *ranges],
    )


def still_spec(view: View, with_slider: bool = False) -> Spec:
    """The whole view on white, with the headline and the warnings of each fitted quantile."""
    rows = marks(view)
    words: list[Spec] = []
    for point in view.points():
        head = textwrap.wrap(sentences.sentence(view, point), _LINE_WIDTH - 15)
        notes = [
            line
            for note in sentences.doubts(point)
            for line in textwrap.wrap(f"Note: {note}", _LINE_WIDTH)
        ]
        words.append(
            {
                "panel": "words",
                "tau": point.tau,
                "head": "\n".join(head),
                "notes": "\n".join([*[" "] * len(head), *notes]),
            }
        )
    tau: Spec = {"name": "tau", "value": view.tau}
    if with_slider:
        hundredths = [round(100 * (each - view.taus[0])) for each in (*view.taus, view.tau)]
        step = (math.gcd(*hundredths) or 1) / 100
        tau["bind"] = {
            "input": "range",
            "min": view.taus[0],
            "max": view.taus[-1],
            "step": step,
            "name": "Quantile τ ",
        }
    shown = words if with_slider else [each for each in words if each["tau"] == view.tau]
    lines = max((each["notes"].count("\n") + 1 for each in shown), default=1)
    text = {
        "type": "text",
        "x": 0,
        "y": 0,
        "align": "left",
        "baseline": "top",
        "lineBreak": "\n",
        "lineHeight": _LINE_HEIGHT,
    }
    header = {
        "width": 2 * _WIDTH,
        "height": lines * _LINE_HEIGHT,
        "transform": [_only("words"), *_NEAREST],
        "layer": [
            {"mark": text | look, "encoding": {"text": {"field": field, "type": "nominal"}}}
            for field, look in (
                ("head", {"fontWeight": "bold", "fontSize": 13}),
                ("notes", {"fontSize": 12}),
            )
        ],
    }
    if formula := view.session.model.formula:
        header["title"] = {
            "text": textwrap.wrap(formula, _LINE_WIDTH),
            "fontWeight": "normal",
            "color": GREY,
        }
    params = [tau, *({"name": name, "value": value} for name, value in limits(rows).items())]
    spec = _top_level(INK, "white", {"vconcat": [header, _panels(view, INK)], "spacing": 8}, params)
    return spec | {"datasets": {"marks": rows + words}}


def description(view: View) -> str:
    """Alternative text."""
    point = view.nearest()
    chart = f"The first stage and the effect of {view.endog} across quantiles, beside 2SLS."
    return chart if point is None else f"{chart} {sentences.sentence(view, point)}"


def _top_level(ink: str, paper: str, body: Spec, params: list[Spec]) -> Spec:
    text = {"labelColor": ink, "titleColor": ink, "labelFontSize": 11, "titleFontWeight": "normal"}
    config = {
        "view": {"stroke": None},
        "axis": text | {"grid": False, "domainColor": GREY, "tickColor": GREY, "tickCount": 5},
        "legend": text | {"orient": "bottom", "labelLimit": 0, "offset": 4, "title": None},
        "title": {
            "color": ink,
            "subtitleColor": ink,
            "anchor": "start",
            "fontSize": 12,
            "subtitleFontSize": 11,
        },
        "text": {"color": ink},
        "mark": {"aria": False},
    }
    return {
        "$schema": alt.SCHEMA_URL,
        "background": paper,
        "data": {"name": "marks"},
        "params": params,
        "config": config,
        **body,
    }


def _only(panel: str) -> Spec:
    return {"filter": {"field": "panel", "equal": panel}}


def _panels(view: View, ink: str) -> Spec:
    session, size = view.session, percent(1 - view.level)
    names = [legend_name(name) for name in session.terms]
    by_term = {
        "field": "series",
        "type": "nominal",
        "scale": {"domain": names, "range": COLOURS},
        "legend": {
            "labelExpr": r"split(datum.label, '\n')",
            "symbolType": "stroke",
            "symbolOpacity": 1,
            "symbolStrokeWidth": 3,
            "columns": max(1, 70 // (8 + max(map(len, names)))),
        },
    }
    what = "joint test per restriction" if session.shows_tests else "coefficient"
    has_band = view.uniform and (view.choices, view.level) in session.bands
    band = f"{percent(view.level)} {'uniform band' if has_band else 'intervals'}"
    key = [
        f"● significant at {size}, ○ not, × doubtful",
        "Grey: the window of rows." if view.choices.density == "window" else " ",
    ]
    key[1] += " Dotted: sparsity." if view.sparsity else ""
    first = _panel(view, "first", f"First stage of {view.endog}: {what}", key, by_term, ink)
    effect = _panel(
        view,
        "effect",
        f"Effect of {view.endog}",
        [f"Shaded: {band}.", "Dashed: 2SLS."],
        {"value": ink},
        ink,
    )
    return {"hconcat": [first, effect], "spacing": 20}


def _panel(view: View, panel: str, title: str, key: list[str], colour: Spec, ink: str) -> Spec:
    span = {"domain": [view.taus[0] - 0.03, view.taus[-1] + 0.03], "nice": False, "zero": False}
    heights = {
        "domain": [{"expr": f"{panel}_low"}, {"expr": f"{panel}_high"}],
        "nice": False,
        "zero": False,
    }

    def x(field: str) -> Spec:
        return {"field": field, "type": "quantitative", "scale": span, "title": "Quantile τ"}

    def y(field: str) -> Spec:
        return {"field": field, "type": "quantitative", "scale": heights, "title": None}

    def layer(transform: list[Spec], kind: str, look: Spec, **encoding: Any) -> Spec:
        return {
            "transform": transform,
            "mark": {"type": kind, "clip": kind != "text", **look},
            "encoding": encoding,
        }

    curve = [_only(panel), {"filter": "datum.on_curve"}]
    now = [_only(panel), *_NEAREST]
    thumb = [_only("effect"), *_NEAREST, {"calculate": "tau", "as": "thumb"}]
    window = [
        *thumb,
        *(
            {"calculate": f"tau {sign} datum.window", "as": end}
            for sign, end in (("-", "from"), ("+", "to"))
        ),
    ]
    place = {"x": x("tau"), "y": y("value"), "color": colour}
    between = {"y": y("lower"), "y2": {"field": "upper"}}
    symbol = place | {
        "shape": {
            "condition": {"test": "datum.state == 'doubtful'", "value": _CROSS},
            "value": "circle",
        },
        "fill": colour,
        "fillOpacity": {
            "condition": {"test": "datum.state == 'significant'", "value": 1},
            "value": 0,
        },
        "tooltip": _TOOLTIP,
    }
    # A label stays beside its point, but inside the panel.
    inside = {"calculate": f"clamp(datum.value, {panel}_low, {panel}_high)", "as": "height"}
    beside = {
        "align": {"expr": "datum.tau > 0.75 ? 'right' : 'left'"},
        "dx": {"expr": "datum.tau > 0.75 ? -9 : 9"},
        "dy": -9,
    }
    means = [
        _only(panel),
        {"aggregate": [{"op": "max", "field": "mean", "as": "mean"}], "groupby": ["series"]},
    ]
    layers = [
        layer(curve, "area", {"opacity": 0.15}, x=x("tau"), color=colour, **between),
        layer(means, "rule", {"strokeDash": [5, 4]}, y=y("mean"), color=colour),
        layer(curve, "line", {"strokeWidth": 1.5}, **place),
        layer(thumb, "rule", {"color": GREY}, x=x("thumb")),
        layer(curve, "point", {"size": 36, "opacity": 1, "strokeWidth": 1.5}, **symbol),
        layer(now, "rule", {"strokeWidth": 2.5}, x=x("tau"), color=colour, **between),
        layer(now, "point", {"size": 130, "opacity": 1}, **symbol),
        layer(
            [*now, inside],
            "text",
            beside | {"fontWeight": "bold", "color": ink},
            x=x("tau"),
            y=y("height"),
            text={"field": "shown", "type": "nominal"},
        ),
    ]
    if panel == "first":
        label = {
            "y": _HEIGHT - 6,
            "align": {"expr": "tau > 0.5 ? 'right' : 'left'"},
            "dx": {"expr": "tau > 0.5 ? -4 : 4"},
        }
        layers = [
            layer(
                window, "rect", {"color": GREY, "opacity": 0.13}, x=x("from"), x2={"field": "to"}
            ),
            layer([*thumb, {"calculate": "0", "as": "zero"}], "rule", {"color": GREY}, y=y("zero")),
            layer(
                [_only("sparsity")],
                "line",
                {"strokeDash": [1, 3], "strokeWidth": 2.5},
                tooltip=_TOOLTIP,
                **place,
            ),
            *layers,
            layer(
                [*thumb, {"calculate": _THUMB_LABEL, "as": "label"}],
                "text",
                label,
                x=x("thumb"),
                text={"field": "label", "type": "nominal"},
            ),
        ]
    heading = {"text": textwrap.wrap(title, _TITLE_WIDTH), "subtitle": key}
    return {"width": _WIDTH, "height": _HEIGHT, "title": heading, "layer": layers}
