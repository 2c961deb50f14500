"""The objective against the trial effect, with the robust confidence set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .curves import legend_above
from .style import COLOURS, GREY, INK, prepare

_SET_COLOUR = COLOURS[2]


class ProfileView(NamedTuple):
    """What to draw of one fit's profile."""

    curve: pd.Series  # Indexed by the trial effect.
    estimate: float
    limits: tuple[float, float]  # The effects worth showing.
    is_line: bool  # False where the points are a slice through several regressors.
    level: float = 0.95
    critical: float | None = None  # Set, with the intervals, where a set was cut from the curve.
    intervals: list[tuple[float, float]] | None = None


def draw_profile(ax: Axes, view: ProfileView) -> list[Artist]:
    """Draw within the axes' current limits, and return what was drawn."""
    joined = {"lw": 1.2} if view.is_line else {"ls": "", "marker": ".", "ms": 3}
    artists: list[Artist] = [
        *ax.plot(view.curve.index, view.curve.to_numpy(), color=INK, **joined),  # type: ignore[arg-type]
        ax.axvline(view.estimate, color=COLOURS[1], lw=1.2),
    ]
    if view.critical is not None:
        artists.append(ax.axhline(view.critical, color=GREY, ls=":", lw=1.2))
    spans = np.clip(np.reshape(view.intervals or [], (-1, 2)), *ax.get_xlim())
    boxes = [[(low, 0), (low, 1), (high, 1), (high, 0)] for low, high in spans]
    shade = PolyCollection(
        boxes, color=_SET_COLOUR, alpha=0.2, lw=0, transform=ax.get_xaxis_transform()
    )
    return [ax.add_collection(shade, autolim=False), *artists]


def frame_profile(
    ax: Axes | None, view: ProfileView, limits: tuple[float, float], top: float
) -> Axes:
    """Axes and a legend for profiles like `view`."""
    ax = prepare(
        ax,
        f"Trial effect of {view.curve.index.name}",
        "Objective" if view.critical is None else "Test statistic",
    )
    ax.set(xlim=limits, ylim=(0, top))
    entries: list[tuple[str, Artist]] = [("estimate", Line2D([], [], color=COLOURS[1], lw=1.2))]
    if view.intervals is not None:
        entries.append(
            (f"{100 * view.level:g}% robust set", Patch(color=_SET_COLOUR, alpha=0.2, lw=0))
        )
    if view.critical is not None:
        entries.append(("critical value", Line2D([], [], color=GREY, ls=":", lw=1.2)))
    legend_above(ax, entries, 3)
    return ax


def height(view: ProfileView) -> float:
    """A top for the axes that keeps the region around the minimum readable."""
    if view.critical is not None:
        return max(4 * view.critical, 2 * view.curve.min())
    shown = view.curve[(view.curve.index >= view.limits[0]) & (view.curve.index <= view.limits[1])]
    return 1.05 * max(shown.quantile(0.95 if view.is_line else 0.8), 1e-300)


def plot_profile(ax: Axes | None, view: ProfileView) -> Axes:
    """One fit's profile."""
    ax = frame_profile(ax, view, view.limits, height(view))
    draw_profile(ax, view)
    return ax
