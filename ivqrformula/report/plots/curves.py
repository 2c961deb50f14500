"""Coefficients across tau. A curve is a frame indexed by tau: estimate, lower and upper."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..snapshot import StageSnapshot
from .palette import COLOURS, GREY, INK, MARKERS
from .style import literal, prepare

_TAU = "Quantile τ"
_MOST_COLUMNS, _CHARACTERS_PER_INCH = 3, 11


def look(number: int) -> dict[str, Any]:
    """The colour and marker of the instrument with that number."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


EFFECT_LOOK: dict[str, Any] = {"color": INK, "marker": "o"}


def draw_points(ax: Axes, curve: pd.DataFrame, style: dict[str, Any], size: float) -> list[Artist]:
    """Markers that are filled where the estimate is significant, and hollow where it is not."""
    significant = curve.get("significant", (curve["lower"] > 0) | (curve["upper"] < 0)).to_numpy()
    taus, values = curve.index.to_numpy(), curve["estimate"].to_numpy()
    return [
        ax.plot(taus[rows], values[rows], ls="", ms=size, mfc=face, mew=1.3, zorder=4, **style)[0]
        for rows, face in ((significant, style["color"]), (~significant, "white"))
    ]


def draw_curve(ax: Axes, curve: pd.DataFrame, mean: float, style: dict[str, Any]) -> None:
    """A curve with its band, and the mean regression's estimate as a dashed line."""
    taus, colour = curve.index.to_numpy(), style["color"]
    ax.plot(taus, curve["estimate"], color=colour, lw=1.4)
    if len(curve) == 1:
        ax.vlines(taus, curve["lower"], curve["upper"], color=colour, alpha=0.3, lw=4)
    else:
        ax.fill_between(taus, curve["lower"], curve["upper"], color=colour, alpha=0.14, lw=0)
    ax.axhline(mean, color=colour, ls="--", lw=1)
    draw_points(ax, curve, style, 4.5)


def plot_effect(
    ax: Axes | None,
    curve: pd.DataFrame,
    name: str,
    mean: float,
    level: float,
    uniform: bool = False,
    instrumented: bool = True,
) -> Axes:
    """One structural coefficient across tau."""
    ax = prepare(ax, _TAU, f"Effect of {name}")
    draw_curve(ax, curve, mean, EFFECT_LOOK)
    quantile, least_squares = ("IVQR", "2SLS") if instrumented else ("QR", "OLS")
    entries = {
        quantile: Line2D([], [], ms=4.5, **EFFECT_LOOK),
        _band_label(level, uniform): Patch(color=INK, alpha=0.14, lw=0),
        least_squares: Line2D([], [], color=INK, ls="--", lw=1),
    }
    legend_above(ax, list(entries.items()))
    return ax


def first_stage_curves(
    stages: Sequence[StageSnapshot], endog: str, level: float
) -> dict[str, pd.DataFrame]:
    """A curve for each instrument that was tested, marked where its test rejects."""
    frames = [stage.equations[endog].frame(level) for stage in stages]
    taus, curves = [stage.tau for stage in stages], {}
    for name in stages[0].equations[endog].tests:
        curve = pd.DataFrame([frame.loc[name] for frame in frames], taus)
        curves[name] = curve.assign(significant=curve["pvalue"] < 1 - level)
    return curves


def plot_first_stage(
    ax: Axes | None,
    curves: dict[str, pd.DataFrame],
    endog: str,
    means: pd.Series,
    level: float,
    uniform: bool = False,
) -> Axes:
    """Each instrument's first-stage coefficient across tau."""
    ax = prepare(ax, _TAU, f"First-stage coefficient, for {endog}")
    entries: list[tuple[str, Artist]] = []
    for number, (name, curve) in enumerate(curves.items()):
        draw_curve(ax, curve, means[name], look(number))
        entries.append((name, Line2D([], [], ms=4.5, **look(number))))
    ax.axhline(0, color=INK, lw=0.8, zorder=1)
    entries += [
        (f"significant at {100 * (1 - level):g}%", Line2D([], [], ls="", color=GREY, marker="o")),
        ("not significant", Line2D([], [], ls="", color=GREY, marker="o", mfc="white")),
        (_band_label(level, uniform), Patch(color=GREY, alpha=0.25, lw=0)),
        ("2SLS first stage", Line2D([], [], color=GREY, ls="--", lw=1)),
    ]
    legend_above(ax, entries)
    return ax


def legend_above(ax: Axes, entries: list[tuple[str, Any]]) -> None:
    """A legend that can cover no data, with as many columns as the axes' width allows."""
    room = ax.get_window_extent().width
    most = max(12, int(_CHARACTERS_PER_INCH * room / ax.figure.dpi))
    for ncols in range(_MOST_COLUMNS, 0, -1):
        legend = ax.legend(
            [handle for _, handle in entries],
            ["."] * len(entries),  # matplotlib may hide a label that starts with an underscore.
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=ncols,
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
            columnspacing=1.0,
            handlelength=1.4,
            handletextpad=0.4,
        )
        for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(literal(textwrap.fill(label, most)))
        if legend.get_window_extent().width <= room:
            return


def _band_label(level: float, uniform: bool) -> str:
    return f"{100 * level:g}% {'uniform band' if uniform else 'interval'}"
