"""The rows that the chart is drawn from: one for each quantile and curve, and nothing of the data.

Users' names appear only as values, never as field names or in expressions.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..wording import fixed
from .point import Point, Reading
from .view import View

Mark = dict[str, Any]
UNBOUNDED = 1e300  # JSON has no infinity.
_LEGEND_WIDTH = 44  # Characters.
_REACH = 3  # The axes show intervals up to this many times the usual width.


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
    arrived = bool(view.uniform_reaches), view.robust_set(point.tau) is not None
    key, kept = (point.tau, view.choices, view.level, view.band, arrived), view.session.marks
    if key not in kept:
        first = [_first_stage_mark(view, point, term) for term in point.terms]
        kept[key] = [*first, _effect_mark(view, point)]
    return kept[key]


def _effect_mark(view: View, point: Point) -> Mark:
    effect, mean, found = point.effect, view.mean.effect, view.robust_set(point.tau)
    margin = effect.error * (
        view.uniform_reaches.get(None) or point.fit.estimates.reach(view.level)
    )
    lower, upper = effect.value - margin, effect.value + margin
    hull = (math.nan, math.nan) if found is None else found.hull
    numbers = {"value": effect.value, "lower": lower, "upper": upper, "mean": mean.value}
    numbers |= {"set_lower": hull[0], "set_upper": hull[1]}
    shaded = hull if view.band == "robust" else (lower, upper)
    texts = effect.spell(mean, effect.value, *shaded)
    mark = _mark(view, point, effect, numbers, shaded, texts)
    mark |= {"panel": "effect", "series": legend_name(view.endog)}
    return mark | {"state": "doubtful"} if point.fit.doubts else mark


def _first_stage_mark(view: View, point: Point, term: str) -> Mark:
    reading, mean = point.terms[term], view.mean.terms[term]
    if view.session.shows_tests:
        value, ends = reading.statistic(), (math.nan, math.nan)
        numbers = {"mean": mean.statistic(), "critical": reading.statistic(view.level)}
        texts = [fixed(value, 2), "", ""]
    else:
        reach = view.uniform_reaches.get(term) or point.stage_estimates.reach(view.level)
        value, margin = reading.value, reach * reading.error
        ends, numbers = (value - margin, value + margin), {"mean": mean.value}
        texts = reading.spell(mean, value, *ends)
    numbers |= {"value": value, "lower": ends[0], "upper": ends[1]}
    mark = _mark(view, point, reading, numbers, ends, texts)
    mark |= {"panel": "first", "series": legend_name(term)}
    return mark | {"state": "doubtful"} if point.fit.first_stage_doubts else mark


def _mark(
    view: View,
    point: Point,
    reading: Reading,
    numbers: dict[str, float],
    shaded: tuple[float, float],
    texts: list[str],
) -> Mark:
    """`texts` spell the value and the two ends that are `shaded`."""
    window = point.stage.bandwidth if point.stage.density == "window" else None
    numbers = numbers | {"band_lower": shaded[0], "band_upper": shaded[1], "window": window or 0.0}
    state = "significant" if reading.pvalue < 1 - view.level else "not significant"
    return {
        **{key: None if math.isnan(each) else _finite(each) for key, each in numbers.items()},
        "tau": point.tau,
        "on_curve": point.tau in view.taus,
        "state": "doubtful" if math.isnan(reading.pvalue) else state,
        "shown": texts[0],
        "interval": texts[1] and f"{texts[1]} to {texts[2]}",
        "p": "<0.001" if reading.pvalue < 0.001 else fixed(reading.pvalue, 3),
    }


def _finite(value: float) -> float:
    return float(min(max(value, -UNBOUNDED), UNBOUNDED))


def limits(rows: list[Mark]) -> dict[str, float]:
    """Ranges that show every trusted estimate, and that no wild interval can flatten."""
    found: dict[str, float] = {}
    for panel, members in (("first", ("first", "sparsity")), ("effect", ("effect",))):
        shown = [row for row in rows if row["panel"] in members and row["value"] is not None]
        curve = [row for row in shown if row["on_curve"]] or shown
        values = [*_in_view(curve), *(row["value"] for row in shown if row["state"] != "doubtful")]
        values += [row["critical"] for row in curve if row.get("critical")]
        values += [0.0] if panel == "first" or not values else []
        low, high = min(values), max(values)
        margin = 0.08 * (high - low) or abs(high) / 10 or 1.0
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
