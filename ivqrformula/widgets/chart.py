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
from .session import Point
from .view import Pin, View

# --------------------------------------------------------------------------------------------------
# The rows that the chart is drawn from: one for each quantile and curve, and nothing of the data.
#
# Users' names appear only as values, never as field names or in expressions.

Mark = dict[str, Any]
PIN_COLOURS = ["#BB4488", "#998822", "#8877DD"]  # Unlike those of instruments, in either theme.
UNBOUNDED = 1e300  # Stands for infinity, which JSON lacks.
_AXIS_MARGIN = 0.08  # As a share of an axis's range, so that no marker touches the edge.
_LEGEND_WIDTH = 44  # Characters. A longer name is wrapped to stay under its plot.
_REACH = 3  # In median interval widths. Showing wider intervals would flatten the curve.


def legend_name(name: str) -> str:
    return textwrap.fill(name, _LEGEND_WIDTH) or name


def marks(view: View) -> list[Mark]:
    rows = [mark for point in view.points() for mark in _marks_at(view, point)]
    rows += [_gap(view, tau) for tau in view.taus if view.failure(tau)]
    sparsity = view._replace(band="Wald")
    for point in view.points(view.sparsity) if view.sparsity else ():
        rows += [_mark(sparsity, point, term) | {"panel": "sparsity"} for term in point.terms]
    for pin in view.pins:
        own = view.of(pin)
        for mark in (each for point in own.points() for each in _marks_at(own, point)):
            series = pin_series(view, pin, mark["term"])
            rows.append(mark | {"panel": f"pinned {mark['panel']}", "series": series})
    return rows


def pin_series(view: View, pin: Pin, term: str | None) -> str:
    """The legend's name for a pinned instrument's curve, or else for the pinned effect's."""
    own, label = view.of(pin), pin.session.label
    if term is not None:
        regressor = "" if own.endog == view.endog else f" for {own.endog_label}"
        return legend_name(f"{pin.name}: {label(term)}{regressor}")
    is_alike = own.endog == view.endog and not own.other_outcome(view)
    if is_alike and pin.name != view.endog_label:
        return legend_name(pin.name)
    return legend_name(f"{pin.name}: {own.endog_label}{own.other_outcome(view)}")


def _marks_at(view: View, point: Point) -> list[Mark]:
    """They are kept, since spelling a whole curve anew would take longer than fitting a point."""
    arrived = bool(view.uniform_critical_values), view.robust_set(point.tau) is not None
    key = (point.tau, view.choices, view.level, view.band, view.shows_tests, arrived)
    if key not in (kept := view.session.marks):
        kept[key] = [_mark(view, point, term) for term in (*point.terms, None)]
    return kept[key]


def _gap(view: View, tau: float, term: str | None = None) -> Mark:
    """A quantile with nothing to show. It breaks the curve."""
    return {
        **dict.fromkeys(["value", "lower", "upper", "band_lower", "band_upper", "mean"]),
        "panel": "effect" if term is None else "first",
        "term": term,
        "series": legend_name(view.session.label(term or view.endog)),
        "tau": tau,
        "on_curve": tau in view.taus,
        "window": 0.0,
        "state": "no estimate",
    }


def _mark(view: View, point: Point, term: str | None) -> Mark:
    """An instrument's first stage at one quantile, or else the effect there."""
    if not point.fit.has_std_errors or (term is not None and point.failure):
        return _gap(view, point.tau, term)
    reading, mean = (
        each.effect if term is None else each.terms[term] for each in (point, view.mean)
    )
    interval, found = view.interval(point, term), view.robust_set(point.tau)
    if term is not None and view.shows_tests:
        numbers = {"value": reading.statistic(), "mean": mean.statistic()}
        numbers["critical"] = reading.statistic(interval.critical)
        texts = [fixed(numbers["value"], 2), "", ""]
    else:
        numbers = {"value": reading.value, "mean": mean.value}
        numbers |= {"lower": interval.lower, "upper": interval.upper}
        if term is not None or view.band != "robust" or found is not None:
            numbers |= {"band_lower": interval.lower, "band_upper": interval.upper}
        texts = reading.spell(mean, reading.value, interval.lower, interval.upper)
    if term is None and found is not None:
        numbers["set_lower"], numbers["set_upper"] = found.hull
    if point.stage.density == "window":
        numbers["window"] = point.stage.bandwidth or 0.0
    warnings = point.effect_warnings if term is None else point.stage_warnings
    state = "significant" if interval.is_significant else "not significant"
    return {
        **_gap(view, point.tau, term),
        **{key: _for_json(each) for key, each in numbers.items()},
        "state": "warning" if warnings or math.isnan(reading.pvalue) else state,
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
    for panel in ("first", "effect"):
        members = [panel, f"pinned {panel}", *["sparsity"] * (panel == "first")]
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
    for name in {row["series"] for row in rows}:
        own = [row for row in rows if row["series"] == name]
        table = np.array([[row[key] for key in ("value", "lower", "upper")] for row in own], float)
        table[np.abs(table) >= UNBOUNDED] = np.nan
        widths = table[:, 2] - table[:, 1]
        if np.isnan(widths).all():
            yield from table[:, 0]
        else:
            usual = np.quantile(table[:, 0], [0.15, 0.85], method="nearest")
            reach = _REACH * np.nanmedian(widths) / 2
            ends = np.clip(table, usual[0] - reach, usual[1] + reach)
            modest = table[widths <= np.nanmax(ends) - np.nanmin(ends)]
            is_pinned = own[0]["panel"].startswith("pinned")  # Its intervals are not drawn.
            drawn = ends[:, :1] if is_pinned else np.vstack([ends, modest])
            yield from filter(np.isfinite, drawn.ravel())
        if own[0]["panel"] in ("first", "effect") and own[0]["mean"] is not None:
            yield own[0]["mean"]


# --------------------------------------------------------------------------------------------------
# The two plots, as a Vega-Lite specification that follows the parameter `tau` with no kernel.

Spec = dict[str, Any]
WIDTH, _HEIGHT = 380, 220  # Pixels of one plot. In a notebook the width follows the pane's.
_TITLE_WIDTH = 36  # Characters. A longer title is wrapped, or it would widen its plot.
_ROBUST = "#009E73"
_PIN_SHAPES = ["square", "diamond", "triangle-up", "triangle-down", "triangle-left", "cross"]
_CROSS = "M-1,-1L1,1M-1,1L1,-1"
NEAREST: list[Spec] = [
    {"calculate": "abs(datum.tau - tau) + 1e-9 * datum.tau", "as": "distance"},
    {"joinaggregate": [{"op": "min", "field": "distance", "as": "least"}]},
    {"filter": "datum.distance == datum.least"},
]
_TERM: Spec = {"field": "term", "type": "nominal"}  # Two instruments may share a label.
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
        ("p", "P-value at this τ"),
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
    chart = f"The first stage and the effect of {view.endog_label} across quantiles, beside 2SLS."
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
    # Independent scales keep each legend beside its own plot.
    own = dict.fromkeys(["color", "fill", "shape"], "independent")
    return {"hconcat": both, "spacing": 24, "resolve": {"scale": own}}


def _first_stage_plot(view: View) -> Spec:
    names = [legend_name(view.session.label(name)) for name in view.session.terms]
    series = {name: (colour, "circle") for name, colour in zip(names, COLOURS, strict=False)}
    for pin in view.pins:
        for term, shape in zip(pin.session.terms, _PIN_SHAPES, strict=False):
            series[pin_series(view, pin, term)] = PIN_COLOURS[pin.slot], shape
    panel = _Panel("first", view.taus, series, has_legend=True, has_pins=bool(view.pins))

    ends = [_calculated("from", "tau - datum.window"), _calculated("to", "tau + datum.window")]
    window = {"color": GREY, "opacity": 0.13}
    layers = [
        _layer([*_thumb(), *ends], "rect", window, x=panel.x("from"), x2={"field": "to"}),
        _layer([*_thumb(), _calculated("zero", "0")], "rule", {"color": GREY}, y=panel.y("zero")),
    ]
    density = view.choices.density
    key = ["Grey: observations used." if density == "window" else f"With {density} weights."]
    if view.sparsity:
        dotted = {"strokeDash": [1, 3], "strokeWidth": 2.5}
        place = panel.place("value")
        layers.append(_layer([only("sparsity")], "line", dotted, tooltip=_TOOLTIP, **place))
        key.append("Dotted: sparsity weights.")
    title = f"First stage of {view.endog_label}"
    if view.shows_tests:
        title, thin = f"{title}: joint test", {"strokeWidth": 1, "strokeDash": [2, 2]}
        layers.append(_layer([only("first"), _ON_CURVE], "line", thin, **panel.place("critical")))
        key.append("Short dashes: critical value.")
    markers = f"● significant at {percent(1 - view.level)}, ○ not, × has a warning, ⊘ no estimate."
    return _titled(title, [markers, " ".join(key) or " "], layers + panel.curves())


def _effect_plot(view: View, ink: str) -> Spec:
    series = {legend_name(view.endog_label): (ink, "circle")}
    series |= {pin_series(view, pin, None): (PIN_COLOURS[pin.slot], "square") for pin in view.pins}
    has_pins, is_robust = bool(view.pins), view.band == "robust"
    panel = _Panel("effect", view.taus, series, has_pins, has_pins)
    now = [only("effect"), *NEAREST, {"filter": "isValid(datum.set_lower)"}]
    bar = {"color": _ROBUST, "strokeWidth": 7, "opacity": 0.55}
    heights, between = panel.between("set_lower", "set_upper")
    layers = [_layer([*now, *heights], "rule", bar, x=panel.x("tau"), **between)]
    shown = [only("effect")] if is_robust else now
    layers.append(panel.arrows(shown, "set_lower", "set_upper", {"value": _ROBUST}, 150))

    band = "uniform band" if view.uniform_critical_values else "CI"
    band = "weak-IV-robust CI" if is_robust else band
    key = [
        f"Shaded: {percent(view.level)} {band}. Dashed: 2SLS.",
        "Green: weak-IV-robust CI. ▲▼ if an interval is cut off.",
    ]
    return _titled(view.effect_title, key, layers + panel.curves())


class _Panel(NamedTuple):
    """The axes of one plot, and the layers that both plots have."""

    name: str
    taus: list[float]
    series: dict[str, tuple[str, str]]  # The colour and the shape of each.
    has_legend: bool
    has_pins: bool

    def by_series(self, at: int) -> Spec:
        """The encoding of the colour (0) or the shape (1). They share one legend."""
        scale = {"domain": list(self.series), "range": [each[at] for each in self.series.values()]}
        legend = {
            "labelExpr": r"split(datum.label, '\n')",
            "symbolOpacity": 1,
            "symbolSize": 50,
            "columns": max(1, 60 // (6 + max(map(len, self.series)))),
        }
        shown = legend if self.has_legend else None
        return {"field": "series", "type": "nominal", "scale": scale, "legend": shown}

    @property
    def colour(self) -> Spec:
        return self.by_series(0)

    def x(self, field: str) -> Spec:
        span = {"domain": [self.taus[0] - 0.03, self.taus[-1] + 0.03], "nice": False, "zero": False}
        return {"field": field, "type": "quantitative", "scale": span, "title": "Quantile τ"}

    def y(self, field: str) -> Spec:
        domain = [{"expr": f"{self.name}_low"}, {"expr": f"{self.name}_high"}]
        scale = {"domain": domain, "nice": False, "zero": False}
        return {"field": field, "type": "quantitative", "scale": scale, "title": None}

    def place(self, field: str) -> Spec:
        return {"x": self.x("tau"), "y": self.y(field), "color": self.colour, "detail": _TERM}

    def between(self, lower: str, upper: str) -> tuple[list[Spec], Spec]:
        """The transforms and the encoding of a range, which stops at the edge of the plot."""
        low, high = f"{self.name}_low", f"{self.name}_high"
        transforms = [
            _calculated(name, f"isValid(datum.{end}) ? clamp(datum.{end}, {low}, {high}) : null")
            for name, end in (("bottom", lower), ("top", upper))
        ]
        return transforms, {"y": self.y("bottom"), "y2": {"field": "top"}}

    def arrows(self, rows: list[Spec], lower: str, upper: str, colour: Spec, size: int) -> Spec:
        """An arrow at the edge of the plot, for each end of an interval that lies beyond it."""
        is_low = f"datum.key == '{lower}'"
        is_cut = f"{is_low} ? datum.end < {self.name}_low : datum.end > {self.name}_high"
        transforms: list[Spec] = [{"fold": [lower, upper], "as": ["key", "end"]}]
        transforms.append({"filter": f"isValid(datum.end) && ({is_cut})"})
        look = {
            "shape": {"expr": f"{is_low} ? 'triangle-down' : 'triangle-up'"},
            "y": {"expr": f"{is_low} ? {_HEIGHT - 5} : 5"},
            "size": size,
            "opacity": 1,
        }
        return _layer(
            [*rows, *transforms], "point", look, x=self.x("tau"), color=colour, fill=colour
        )

    def curves(self) -> list[Spec]:
        own, colour = only(self.name), self.colour
        curve, now, place = [own, _ON_CURVE], [own, *NEAREST], self.place("value")
        band, shaded = self.between("band_lower", "band_upper")
        interval, barred = self.between("lower", "upper")
        means = {
            "aggregate": [{"op": "max", "field": "mean", "as": "mean"}],
            "groupby": ["series", "term"],
        }
        symbol = place | {
            "shape": self.by_series(1)
            | {"condition": _by_state("warning", _CROSS, 0)["condition"]},
            "fill": colour,
            "fillOpacity": _by_state("significant", 1, 0),
            "tooltip": _TOOLTIP,
        }
        label = {"y": -6, "align": {"expr": "tau > 0.7 ? 'right' : tau < 0.3 ? 'left' : 'center'"}}
        pinned = [only(f"pinned {self.name}"), _ON_CURVE]
        behind = [
            _layer(pinned, "line", {"strokeWidth": 1.2, "opacity": 0.8}, **place),
            _layer(pinned, "point", {"size": 22, "opacity": 0.9, "strokeWidth": 1}, **symbol),
        ]
        gap = {"y": _HEIGHT - 10, "text": "⊘", "fontSize": 14}
        return [
            _layer([own, {"filter": "!isValid(datum.value)"}], "text", gap, x=self.x("tau")),
            _layer([*curve, *band], "area", {"opacity": 0.15}, **place | shaded),
            _layer([own, means], "rule", {"strokeDash": [6, 4]}, y=self.y("mean"), color=colour),
            _layer(_thumb(), "rule", {"color": GREY}, x=self.x("thumb")),
            *(behind if self.has_pins else []),
            _layer(curve, "line", {"strokeWidth": 1.5}, **place),
            _layer(curve, "point", {"size": 36, "opacity": 1, "strokeWidth": 1.5}, **symbol),
            _layer([*now, *interval], "rule", {"strokeWidth": 2}, **place | barred),
            self.arrows(now, "lower", "upper", colour, 50),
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
