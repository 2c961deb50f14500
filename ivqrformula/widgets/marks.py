"""The rows that the chart is drawn from: one for each quantile and curve, and nothing of the data.

Users' names appear only as values, never as field names or in expressions.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..wording import fixed, number
from .point import Point, Reading
from .view import View

Mark = dict[str, Any]
_LEGEND_WIDTH = 44  # Characters.
_REACH = 3  # The axes show intervals up to this many times the usual width.


def legend_name(name: str) -> str:
    return textwrap.fill(name, _LEGEND_WIDTH) or name


def marks(view: View) -> list[Mark]:
    session, rows = view.session, []
    mean = session.means[view.choices.column]
    bands = session.bands.get((view.choices, view.level), {}) if view.uniform else {}
    for point in view.points():
        for name, reading in point.terms.items():
            reach = bands.get(name) or point.stage_estimates.reach(view.level)
            rows.append(_mark(view, point, "first", name, reading, mean.terms[name], reach))
        reach = bands.get(None) or point.fit.estimates.reach(view.level)
        rows.append(_mark(view, point, "effect", view.endog, point.effect, mean.effect, reach))
    for point in view.points(view.sparsity) if view.sparsity else ():
        rows += [
            _mark(view, point, "sparsity", name, each, mean.terms[name], 0)
            for name, each in point.terms.items()
        ]
    return rows


def _mark(
    view: View, point: Point, panel: str, name: str, reading: Reading, mean: Reading, reach: float
) -> Mark:
    is_test = panel != "effect" and view.session.shows_tests
    value, margin = (reading.test, 0.0) if is_test else (reading.value, reach * reading.error)
    is_doubtful = point.fit.doubts if panel == "effect" else point.fit.first_stage_doubts
    state = "significant" if reading.pvalue < 1 - view.level else "not significant"
    numbers = {
        "value": value,
        "lower": value - margin,
        "upper": value + margin,
        "mean": mean.test if is_test else mean.value,
        "window": point.stage.bandwidth if point.stage.density == "window" else 0.0,
    }
    return {
        **{key: float(each) if math.isfinite(each) else None for key, each in numbers.items()},  # type: ignore[arg-type]
        "panel": panel,
        "tau": point.tau,
        "series": legend_name(name),
        "on_curve": point.tau in view.taus,
        "state": "doubtful" if is_doubtful or math.isnan(reading.pvalue) else state,
        "shown": number(value),
        "interval": f"{number(value - margin)} to {number(value + margin)}" if margin > 0 else "",
        "p": fixed(reading.pvalue, 4),
    }


def limits(rows: list[Mark]) -> dict[str, float]:
    """Ranges that show every trusted estimate, and that no wild interval can flatten."""
    found: dict[str, float] = {}
    for panel, members in (("first", ("first", "sparsity")), ("effect", ("effect",))):
        shown = [row for row in rows if row["panel"] in members and row["value"] is not None]
        curve = [row for row in shown if row["on_curve"]] or shown
        values = [*_in_view(curve), *(row["value"] for row in shown if row["state"] != "doubtful")]
        values += [0.0] if panel == "first" or not values else []
        low, high = min(values), max(values)
        margin = 0.08 * (high - low) or abs(high) / 10 or 1.0
        found |= {f"{panel}_low": low - margin, f"{panel}_high": high + margin}
    return found


def _in_view(rows: list[Mark]) -> Iterator[float]:
    for name in {row["series"] for row in rows}:
        table = np.array(
            [
                [row[key] for key in ("value", "lower", "upper", "mean")]
                for row in rows
                if row["series"] == name
            ],
            dtype=float,
        )
        widths = np.nan_to_num(table[:, 2] - table[:, 1])
        usual = np.quantile(table[:, 0], [0.15, 0.85], method="nearest")
        reach = _REACH * np.median(widths) / 2
        ends = np.clip(table[:, :3], usual[0] - reach, usual[1] + reach) if reach else table[:, :1]
        ends = np.r_[ends.ravel(), table[widths <= np.ptp(ends), 1:3].ravel()]
        yield from (each for each in (*ends, table[0, 3]) if np.isfinite(each))
