"""Coefficients across tau.

A curve is a frame indexed by tau: estimate, lower, upper and doubtful. It may also say whether each
is `significant`, and hold a `robust` set.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...errors import OptionError
from ..snapshot import Snapshot
from ..sources import NOT_CORRECTED
from ..tables.cells import Style
from .legend import Entries, curves_on, legend_above
from .palette import COLOURS, GREY, INK, MARKERS
from .style import literal, prepare

_TAU = "Quantile τ"
_SIZE = 4.5
_REACH = 3  # Beyond this many usual widths, the end of a robust set does not stretch the axes.


class Look(NamedTuple):
    """What the user chose."""

    level: float
    uniform: bool = False
    colour: Any = None
    label: str | None = None
    labels: Mapping[str, str] = {}

    def name(self, name: str) -> str:
        return Style(labels=self.labels).label(name)

    def colours(self, defaults: Sequence[str]) -> list[Any]:
        """One for each curve."""
        if self.colour is None:
            return list(defaults)
        if is_color_like(self.colour):
            return [self.colour] * len(defaults)
        given = list(self.colour) if isinstance(self.colour, list | tuple) else [None]
        if len(given) != len(defaults) or not all(map(is_color_like, given)):
            raise OptionError(
                f"color must be a colour, or one for each curve, not {self.colour!r}."
            )
        return given


def plot_effect(
    ax: Axes | None, curve: pd.DataFrame, name: str, mean: float, instrumented: bool, look: Look
) -> Axes:
    """One structural coefficient across tau."""
    ax = prepare(ax, _TAU, f"Effect of {look.name(name)}")
    number = curves_on(ax)
    (colour,) = look.colours([[INK, *COLOURS][number % (1 + len(COLOURS))]])
    quantile, least_squares = ("IVQR", "2SLS") if instrumented else ("QR", "OLS")
    label = quantile if look.label is None else str(look.label)
    handle, keys = _draw_curve(ax, curve, mean, (label, colour, _marker(number)), look)
    keys.append((least_squares, Line2D([], [], color=GREY, ls="--", lw=1)))
    if "robust" in curve:
        keys += _draw_robust_sets(ax, curve, colour, look.level)
    legend_above(ax, [(label, handle)], keys)
    return ax


def first_stage_curve(
    fits: Sequence[Snapshot], endog: str, instrument: str, level: float
) -> pd.DataFrame:
    """It is significant where its own test rejects."""
    stages = [fit.first_stage for fit in fits if fit.first_stage]
    rows = [stage.equations[endog].frame(level).loc[instrument] for stage in stages]
    curve = pd.DataFrame(rows, [fit.tau for fit in fits])
    doubtful = [bool(fit.first_stage_doubts) for fit in fits]
    return curve.assign(significant=curve["pvalue"] < 1 - level, doubtful=doubtful)


def plot_first_stage(
    ax: Axes | None, curves: dict[str, pd.DataFrame], endog: str, means: pd.Series, look: Look
) -> Axes:
    """Each instrument's first-stage coefficient across tau."""
    ax = prepare(ax, _TAU, f"First stage of {look.name(endog)}")
    numbers = range(curves_on(ax), curves_on(ax) + len(curves))
    colours = look.colours([COLOURS[number % len(COLOURS)] for number in numbers])
    entries: Entries = []
    keys: Entries = []
    for name, number, colour in zip(curves, numbers, colours, strict=True):
        label = look.name(name)
        if look.label is not None:
            label = f"{look.label}: {label}" if len(curves) > 1 else str(look.label)
        handle, used = _draw_curve(
            ax, curves[name], means[name], (label, colour, _marker(number)), look
        )
        entries.append((label, handle))
        keys += used
    ax.axhline(0, color=INK, lw=0.8, zorder=1)
    keys.sort(key=lambda key: isinstance(key[1], Patch))
    legend_above(ax, entries, [*keys, ("2SLS", Line2D([], [], color=GREY, ls="--", lw=1))])
    return ax


def _marker(number: int) -> str:
    return MARKERS[number % len(MARKERS)]


def _draw_curve(
    ax: Axes, curve: pd.DataFrame, mean: float, series: tuple[str, Any, str], look: Look
) -> tuple[Line2D, Entries]:
    """A curve with its band, and least squares as a dashed line. Returns its handle and keys."""
    label, colour, marker = series
    taus, lower, upper = curve.index.to_numpy(), curve["lower"], curve["upper"]
    ax.plot(taus, curve["estimate"], color=colour, lw=1.4, label=literal(label))
    ax.fill_between(taus, lower, upper, color=colour, alpha=0.14, lw=0)
    is_alone = (lower.notna() & lower.shift(1).isna() & lower.shift(-1).isna()).to_numpy()
    if is_alone.any():  # A band needs two quantiles.
        ax.vlines(taus[is_alone], lower[is_alone], upper[is_alone], color=colour, alpha=0.3, lw=4)
    ax.axhline(mean, color=colour, ls="--", lw=1)
    keys = _draw_points(ax, curve, colour, marker, look.level)
    band = f"{100 * look.level:g}% {'uniform band' if look.uniform else 'interval'}"
    keys.append((band, Patch(color=GREY, alpha=0.25, lw=0)))
    return Line2D([], [], color=colour, marker=marker, ms=_SIZE), keys


def _draw_points(ax: Axes, curve: pd.DataFrame, colour: Any, marker: str, level: float) -> Entries:
    """Filled where significant, hollow where not, and a cross where doubtful."""
    taus, values = curve.index.to_numpy(), curve["estimate"].to_numpy()
    is_missing, is_doubtful = np.isnan(values), curve["doubtful"].to_numpy(bool)
    is_away = curve.get("significant", (curve["lower"] > 0) | (curve["upper"] < 0)).to_numpy(bool)
    is_trusted = ~is_doubtful & ~is_missing
    kinds: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        (f"p < {1 - level:.3g}", is_away & is_trusted, {}),
        (f"p ≥ {1 - level:.3g}", ~is_away & is_trusted, {"mfc": "white"}),
        ("doubtful", is_doubtful & ~is_missing, {"marker": "x", "ms": 1.3 * _SIZE}),
    ]
    keys: Entries = []
    for name, rows, own in kinds:
        style: dict[str, Any] = {"ls": "", "marker": marker, "ms": _SIZE, "mew": 1.3} | own
        ax.plot(taus[rows], values[rows], color=colour, zorder=4, **style)
        if rows.any():
            style["marker"] = own.get("marker", "o")
            keys.append((name, Line2D([], [], color=GREY, **style)))
    if is_missing.any():
        keys.append(
            ("no estimate", _draw_at_edge(ax, taus[is_missing], 0.03, "$\\oslash$", colour))
        )
    return keys


def _draw_robust_sets(ax: Axes, curve: pd.DataFrame, colour: Any, level: float) -> Entries:
    """A bar for each interval. A wild or unbounded end runs off the axes."""
    sets = curve["robust"].dropna()
    pieces = [(tau, *found.hull) for tau, found in sets.items() if not found.is_empty]
    taus, lows, highs = np.reshape(pieces, (-1, 3)).T
    reach = _REACH * (curve["upper"] - curve["lower"]).median()
    bottom, top = curve["estimate"].min() - reach, curve["estimate"].max() + reach
    ends = np.column_stack([np.r_[taus, taus], np.r_[lows, highs]])
    ax.update_datalim(ends[(bottom <= ends[:, 1]) & (ends[:, 1] <= top)])
    ax.autoscale_view()
    far = np.clip([lows, highs], bottom - 1000 * reach, top + 1000 * reach).T
    bars = [[(tau, low), (tau, high)] for tau, (low, high) in zip(taus, far, strict=True)]
    ax.add_collection(LineCollection(bars, color=colour, lw=1.2, alpha=0.7), autolim=False)

    name = f"{100 * level:g}% robust set"
    if any(found and NOT_CORRECTED in found.assumption for found in curve["robust"]):
        name += ", not bias-corrected"
    keys: Entries = [(name, Line2D([], [], color=GREY, ls="", marker="|", ms=9))]
    for is_open, height, marker in ((np.isinf(lows), 0.01, "v"), (np.isinf(highs), 0.99, "^")):
        if is_open.any():
            keys.append(("unbounded", _draw_at_edge(ax, taus[is_open], height, marker, colour)))
    return keys


def _draw_at_edge(ax: Axes, taus: np.ndarray, height: float, marker: str, colour: Any) -> Line2D:
    """Markers at a share of the axes' height. Returns their handle."""
    style: dict[str, Any] = {"ls": "", "marker": marker, "ms": 6, "mew": 0.3}
    place = ax.get_xaxis_transform()
    ax.plot(taus, np.full(len(taus), height), color=colour, transform=place, clip_on=False, **style)
    return Line2D([], [], color=GREY, **style)
