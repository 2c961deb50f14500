"""The explorer's two plots, as a Vega-Lite chart."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import altair as alt
import numpy as np

from ..errors import fixed, percent
from ..results.plots import COLOURS, GREY
from .page import answer
from .session import Point, TermResult, View

# --------------------------------------------------------------------------------------------------
# The rows that the chart is drawn from: one for each quantile and curve, and nothing of the data.
#
# Users' names appear only as values, never as field names or in expressions.

Mark = dict[str, Any]
UNBOUNDED = 1e300  # Stands for infinity, which JSON lacks.
_AXIS_MARGIN = 0.08  # As a share of an axis's range, so that no marker touches the edge.
_LEGEND_WIDTH = 44  # Characters. A longer name is wrapped to stay under its plot.
_REACH = 3  # In median interval widths. Showing wider intervals would flatten the curve.


def legend_name(name: str) -> str:
    return textwrap.fill(name, _LEGEND_WIDTH) or name


def marks(view: View) -> list[Mark]:
    rows: list[Mark] = []
    for point in view.points():
        rows += _marks_at(view, point)
    for point in view.points(view.sparsity) if view.sparsity else ():
        rows += [
            _first_stage_mark(view, point, term) | {"panel": "sparsity"} for term in point.terms
        ]
    return rows


def _marks_at(view: View, point: Point) -> list[Mark]:
    """They are kept, since spelling a whole curve anew would take longer than fitting a point."""
    arrived = bool(view.uniform_critical_values), view.robust_set(point.tau) is not None
    key, kept = (point.tau, view.choices, view.level, view.band, arrived), view.session.marks
    if key not in kept:
        first = [_first_stage_mark(view, point, term) for term in point.terms]
        kept[key] = [*first, _effect_mark(view, point)]
    return kept[key]


def _effect_mark(view: View, point: Point) -> Mark:
    effect, mean, found = point.effect, view.mean.effect, view.robust_set(point.tau)
    margin = effect.error * (
        view.uniform_critical_values.get(None) or point.fit.estimates.critical_value(view.level)
    )
    lower, upper = effect.value - margin, effect.value + margin
    weak_iv_ends = (math.nan, math.nan) if found is None else found.hull
    numbers = {"value": effect.value, "lower": lower, "upper": upper, "mean": mean.value}
    numbers |= {"set_lower": weak_iv_ends[0], "set_upper": weak_iv_ends[1]}
    shaded = weak_iv_ends if view.band == "robust" else (lower, upper)
    texts = effect.spell(mean, effect.value, *shaded)
    mark = _mark(view, point, effect, numbers, shaded, texts)
    mark |= {"panel": "effect", "series": legend_name(view.endog)}
    return mark | {"state": "warning"} if point.effect_warnings else mark


def _first_stage_mark(view: View, point: Point, term: str) -> Mark:
    reading, mean = point.terms[term], view.mean.terms[term]
    if view.session.shows_tests:
        value, ends = reading.statistic(), (math.nan, math.nan)
        numbers = {"mean": mean.statistic(), "critical": reading.statistic(view.level)}
        texts = [fixed(value, 2), "", ""]
    else:
        critical = view.uniform_critical_values.get(term) or point.stage_estimates.critical_value(
            view.level
        )
        value, margin = reading.value, critical * reading.error
        ends, numbers = (value - margin, value + margin), {"mean": mean.value}
        texts = reading.spell(mean, value, *ends)
    numbers |= {"value": value, "lower": ends[0], "upper": ends[1]}
    mark = _mark(view, point, reading, numbers, ends, texts)
    mark |= {"panel": "first", "series": legend_name(term)}
    return mark | {"state": "warning"} if point.stage_warnings else mark


def _mark(
    view: View,
    point: Point,
    reading: TermResult,
    numbers: dict[str, float],
    shaded: tuple[float, float],
    texts: list[str],
) -> Mark:
    """`texts` spell the value and the two ends that are `shaded`."""
    window = point.stage.bandwidth if point.stage.density == "window" else None
    numbers = numbers | {"band_lower": shaded[0], "band_upper": shaded[1], "window": window or 0.0}
    state = "significant" if reading.pvalue < 1 - view.level else "not significant"
    return {
        **{key: _for_json(each) for key, each in numbers.items()},
        "tau": point.tau,
        "on_curve": point.tau in view.taus,
        "state": "warning" if math.isnan(reading.pvalue) else state,
        "shown": texts[0],
        "interval": texts[1] and f"{texts[1]} to {texts[2]}",
        "p": "<0.001" if reading.pvalue < 0.001 else fixed(reading.pvalue, 3),
    }


def _for_json(value: float) -> float | None:
    """JSON has neither NaN nor infinity."""
    if math.isnan(value):
        return None
    return float(min(max(value, -UNBOUNDED), UNBOUNDED))


def limits(rows: list[Mark]) -> dict[str, float]:
    """Axis ranges that show every estimate without a warning, but not extremely wide intervals."""
    found: dict[str, float] = {}
    for panel, members in (("first", ("first", "sparsity")), ("effect", ("effect",))):
        shown = [row for row in rows if row["panel"] in members and row["value"] is not None]
        curve = [row for row in shown if row["on_curve"]] or shown
        values = [*_in_view(curve), *(row["value"] for row in shown if row["state"] != "warning")]
        values += [row["critical"] for row in curve if row.get("critical")]
        values += [0.0] if panel == "first" or not values else []
        low, high = min(values), max(values)
        margin = _AXIS_MARGIN * (high - low) or abs(high) / 10 or 1.0
        found |= {f"{panel}_low": low - margin, f"{panel}_high": high + margin}
    return found


def _in_view(rows: list[Mark]) -> Iterator[float]:
    keys = ["value", "band_lower", "band_upper", "lower", "upper", "mean"]
    for name in {row["series"] for row in rows}:
        own = [[row[key] for key in keys] for row in rows if row["series"] == name]
        table = np.array(own, dtype=float)
        table[np.abs(table) >= UNBOUNDED] = np.nan
        widths = np.nan_to_num(table[:, 4] - table[:, 3])
        usual = np.quantile(table[:, 0], [0.15, 0.85], method="nearest")
        reach = _REACH * np.median(widths) / 2
        ends = np.clip(table[:, :5], usual[0] - reach, usual[1] + reach) if reach else table[:, :1]
        modest = table[widths <= np.nanmax(ends) - np.nanmin(ends), 3:5]
        yield from filter(np.isfinite, [*ends.ravel(), *modest.ravel(), table[0, 5]])


# --------------------------------------------------------------------------------------------------
# The two plots, as a Vega-Lite specification that follows the parameter `tau` with no kernel.

Spec = dict[str, Any]
WIDTH, _HEIGHT = 380, 220  # Pixels of one plot. In a notebook the width follows the pane's.
_TITLE_WIDTH = 36  # Characters. A longer title is wrapped, or it would widen its plot.
_ROBUST = "#009E73"
_CROSS = "M-1,-1L1,1M-1,1L1,-1"
NEAREST: list[Spec] = [
    {"calculate": "abs(datum.tau - tau) + 1e-9 * datum.tau", "as": "distance"},
    {"joinaggregate": [{"op": "min", "field": "distance", "as": "least"}]},
    {"filter": "datum.distance == datum.least"},
]
_ON_CURVE: Spec = {"filter": "datum.on_curve"}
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
        ("interval", "Confidence interval"),
        ("p", "P-value"),
        ("state", "Status"),
    ]
]


def live_spec(view: View) -> Spec:
    """The chart without its marks, which are sent as they come. It takes the page's text colour."""
    tau = {"name": "tau", "value": 0.5}
    return top_level("currentColor", "transparent", plots(view, "currentColor"), tau, limits([]))


def description(view: View) -> str:
    """Alternative text."""
    point = view.nearest()
    chart = f"The first stage and the effect of {view.endog} across quantiles, beside 2SLS."
    return chart if point is None else f"{chart} {answer(view, point)}"


def top_level(ink: str, paper: str, body: Spec, tau: Spec, ranges: dict[str, float]) -> Spec:
    text = {"labelColor": ink, "titleColor": ink, "labelFontSize": 11, "titleFontWeight": "normal"}
    title = {"color": ink, "subtitleColor": ink, "fontSize": 14, "subtitleFontSize": 11}
    config = {
        "view": {"stroke": None},
        "axis": text | {"grid": False, "domainColor": GREY, "tickColor": GREY, "tickCount": 5},
        "legend": text | {"orient": "bottom", "labelLimit": 0, "offset": 4, "title": None},
        "title": title | {"anchor": "start", "offset": 4},
        "text": {"color": ink},
        "mark": {"aria": False},
    }
    return {
        "$schema": alt.SCHEMA_URL,
        "background": paper,
        "data": {"name": "marks"},
        "params": [tau, *({"name": name, "value": value} for name, value in ranges.items())],
        "config": config,
        **body,
    }


def only(panel: str) -> Spec:
    return {"filter": {"field": "panel", "equal": panel}}


def plots(view: View, ink: str) -> Spec:
    both = [_first_stage_plot(view), _effect_plot(view, ink)]
    # Independent colour scales keep the legend beside its own plot.
    own_colours = {"color": "independent", "fill": "independent"}
    return {"hconcat": both, "spacing": 24, "resolve": {"scale": own_colours}}


def _first_stage_plot(view: View) -> Spec:
    names = [legend_name(name) for name in view.session.terms]
    legend = {
        "labelExpr": r"split(datum.label, '\n')",
        "symbolType": "stroke",
        "symbolOpacity": 1,
        "symbolStrokeWidth": 3,
        "columns": max(1, 70 // (8 + max(map(len, names)))),
    }
    scale = {"domain": names, "range": COLOURS}
    colour = {"field": "series", "type": "nominal", "scale": scale, "legend": legend}
    panel = _Panel("first", view.taus, colour)

    ends = [_calculated("from", "tau - datum.window"), _calculated("to", "tau + datum.window")]
    window = {"color": GREY, "opacity": 0.13}
    sparsity = {"strokeDash": [1, 3], "strokeWidth": 2.5}
    layers = [
        _layer([*_thumb(), *ends], "rect", window, x=panel.x("from"), x2={"field": "to"}),
        _layer([*_thumb(), _calculated("zero", "0")], "rule", {"color": GREY}, y=panel.y("zero")),
        _layer([only("sparsity")], "line", sparsity, tooltip=_TOOLTIP, **panel.place("value")),
    ]
    key = ["Grey: observations used."] * (view.choices.density == "window")
    key += ["Dotted: sparsity weights."] * bool(view.sparsity)
    title = f"First stage of {view.endog}"
    if view.session.shows_tests:
        title, thin = f"{title}: joint test", {"strokeWidth": 1, "strokeDash": [2, 2]}
        layers.append(_layer([only("first"), _ON_CURVE], "line", thin, **panel.place("critical")))
        key.append("Short dashes: critical value.")
    markers = f"● significant at {percent(1 - view.level)}, ○ not significant, × has a warning."
    return _titled(title, [markers, " ".join(key) or " "], layers + panel.curves())


def _effect_plot(view: View, ink: str) -> Spec:
    panel, is_robust = _Panel("effect", view.taus, {"value": ink}), view.band == "robust"
    now = [only("effect"), *NEAREST, {"filter": "isValid(datum.set_lower)"}]
    bar = {"color": _ROBUST, "strokeWidth": 7, "opacity": 0.55}
    heights, between = panel.between("set_lower", "set_upper")
    layers = [_layer([*now, *heights], "rule", bar, x=panel.x("tau"), **between)]

    shown = [only("effect")] if is_robust else now
    for end, height, shape in (("set_lower", _HEIGHT - 4, "down"), ("set_upper", 4, "up")):
        arrow = {"shape": f"triangle-{shape}", "color": _ROBUST, "filled": True, "size": 110}
        is_open = {"filter": f"abs(datum.{end}) >= {UNBOUNDED}"}
        look = arrow | {"y": height, "opacity": 1}
        layers.append(_layer([*shown, is_open], "point", look, x=panel.x("tau")))
    gap = {"y": _HEIGHT - 10, "text": "⊘", "fontSize": 14}
    missing = [only("effect"), {"filter": "!isValid(datum.value)"}]
    layers.append(_layer(missing, "text", gap, x=panel.x("tau")))

    band = (
        "weak-IV-robust CI"
        if is_robust
        else "uniform band"
        if view.uniform_critical_values
        else "CI"
    )
    key = [
        f"Shaded: {percent(view.level)} {band}. Dashed: 2SLS.",
        "Green: weak-IV-robust CI; ▲▼ if unbounded.",
    ]
    if view.session.spec.ncensored:
        key[1] += " ⊘ no estimate."
    return _titled(view.effect_title, key, layers + panel.curves())


class _Panel(NamedTuple):
    """The axes of one plot, and the layers that both plots have."""

    name: str
    taus: list[float]
    colour: Spec

    def x(self, field: str) -> Spec:
        span = {"domain": [self.taus[0] - 0.03, self.taus[-1] + 0.03], "nice": False, "zero": False}
        return {"field": field, "type": "quantitative", "scale": span, "title": "Quantile τ"}

    def y(self, field: str) -> Spec:
        domain = [{"expr": f"{self.name}_low"}, {"expr": f"{self.name}_high"}]
        scale = {"domain": domain, "nice": False, "zero": False}
        return {"field": field, "type": "quantitative", "scale": scale, "title": None}

    def place(self, field: str) -> Spec:
        return {"x": self.x("tau"), "y": self.y(field), "color": self.colour}

    def between(self, lower: str, upper: str) -> tuple[list[Spec], Spec]:
        """The transforms and the encoding of a range, which stops at the edge of the plot."""
        low, high = f"{self.name}_low", f"{self.name}_high"
        transforms = [
            _calculated(name, f"isValid(datum.{end}) ? clamp(datum.{end}, {low}, {high}) : null")
            for name, end in (("bottom", lower), ("top", upper))
        ]
        return transforms, {"y": self.y("bottom"), "y2": {"field": "top"}}

    def curves(self) -> list[Spec]:
        own, colour = only(self.name), self.colour
        curve, now, place = [own, _ON_CURVE], [own, *NEAREST], self.place("value")
        band, shaded = self.between("band_lower", "band_upper")
        interval, barred = self.between("lower", "upper")
        means = {"aggregate": [{"op": "max", "field": "mean", "as": "mean"}], "groupby": ["series"]}
        symbol = place | {
            "shape": _by_state("warning", _CROSS, "circle"),
            "fill": colour,
            "fillOpacity": _by_state("significant", 1, 0),
            "tooltip": _TOOLTIP,
        }
        label = {"y": -6, "align": {"expr": "tau > 0.7 ? 'right' : tau < 0.3 ? 'left' : 'center'"}}
        return [
            _layer([*curve, *band], "area", {"opacity": 0.15}, **place | shaded),
            _layer([own, means], "rule", {"strokeDash": [6, 4]}, y=self.y("mean"), color=colour),
            _layer(curve, "line", {"strokeWidth": 1.5}, **place),
            _layer(_thumb(), "rule", {"color": GREY}, x=self.x("thumb")),
            _layer(curve, "point", {"size": 36, "opacity": 1, "strokeWidth": 1.5}, **symbol),
            _layer([*now, *interval], "rule", {"strokeWidth": 2}, **place | barred),
            _layer(now, "point", {"size": 130, "opacity": 1}, **symbol),
            _layer(
                [*_thumb(), _calculated("label", _THUMB_LABEL)],
                "text",
                label,
                x=self.x("thumb"),
                text={"field": "label", "type": "nominal"},
            ),
        ]


def _thumb() -> list[Spec]:
    """One row: the nearest fit, with the slider's own position."""
    return [only("effect"), *NEAREST, _calculated("thumb", "tau")]


def _by_state(state: str, value: object, otherwise: object) -> Spec:
    return {"condition": {"test": f"datum.state == '{state}'", "value": value}, "value": otherwise}


def _calculated(name: str, expression: str) -> Spec:
    return {"calculate": expression, "as": name}


def _layer(transform: list[Spec], kind: str, look: Spec, **encoding: Any) -> Spec:
    mark = {"type": kind, "clip": kind != "text", **look}
    return {"transform": transform, "mark": mark, "encoding": encoding}


def _titled(title: str, key: list[str], layers: list[Spec]) -> Spec:
    heading = {"text": textwrap.wrap(title, _TITLE_WIDTH), "subtitle": key}
    return {"width": WIDTH, "height": _HEIGHT, "title": heading, "layer": layers}
