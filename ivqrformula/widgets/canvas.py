"""The explorer's picture. The curves are drawn once; a drag repaints only the marks over them."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from ..plots import curves, profile
from ..plots.style import GREY
from .session import Session, Snapshot

MOST_INSTRUMENTS = 6  # More would be a tangle. The table lists them all.


class Canvas:
    """A figure that pyplot does not know of, so nothing keeps it alive or shows it twice."""

    def __init__(self, session: Session, along: list[Snapshot], span: tuple[float, float]) -> None:
        self.figure = Figure(figsize=(9.6, 4.3), dpi=120, facecolor="white")
        self._agg = FigureCanvasAgg(self.figure)
        places = [
            (0.07, 0.115, 0.51, 0.765),
            (0.665, 0.62, 0.325, 0.305),
            (0.665, 0.115, 0.325, 0.305),
        ]
        self._first, self._effect, self._profile = (self.figure.add_axes(p) for p in places)
        _, level, endog = along[0].choices

        names = list(along[0].instruments)[:MOST_INSTRUMENTS]
        paths = {name: pd.concat([each.instruments[name] for each in along]) for name in names}
        means = session.mean_stage.frame(session.design.endog_names.index(endog))["estimate"]
        curves.plot_first_stage(self._first, paths, endog, means, level)
        self._first.set_ylim(_limits(list(paths.values()), [0, *means[names]]))

        effect, mean = (
            pd.concat([each.effect for each in along]),
            session.mean_effects["estimate"][endog],
        )
        curves.plot_effect(self._effect, effect, endog, mean, level)
        low, high = self._effect.set_ylim(_limits([effect], [mean]))
        for ax in (self._first, self._effect):
            ax.set_xlim(span[0] - 0.025, span[1] + 0.025)

        views = [each.profile for each in along if each.profile is not None]
        if views:
            limits = (low - (high - low) / 4, high + (high - low) / 4)
            top = float(np.median([profile.height(view) for view in views]))
            profile.frame_profile(self._profile, views[0], limits, top)
        self._profile.set_visible(bool(views))
        self._agg.draw()
        self._background = self._agg.copy_from_bbox(self.figure.bbox)

    def png(self, now: Snapshot) -> bytes:
        """The picture with the current tau marked."""
        tau = now.fit.tau
        marks: list[Artist] = [
            ax.axvline(tau, color=GREY, lw=1) for ax in (self._first, self._effect)
        ]
        label = f"τ = {tau:g}"
        where: dict[str, Any] = {"transform": self._first.get_xaxis_transform(), "ha": "center"}
        box = {"facecolor": "white", "edgecolor": GREY, "boxstyle": "round,pad=0.25"}
        marks.append(
            self._first.text(tau, 0.02, label, va="bottom", size="small", bbox=box, **where)
        )
        for number, point in enumerate(list(now.instruments.values())[:MOST_INSTRUMENTS]):
            marks += _highlight(self._first, point, curves.look(number), 10)
        marks += _highlight(self._effect, now.effect, curves.EFFECT_LOOK, 7)
        if now.profile is not None:
            marks += profile.draw_profile(self._profile, now.profile)

        self._agg.restore_region(self._background)
        for mark in marks:
            self.figure.draw_artist(mark)
            mark.remove()
        out = io.BytesIO()
        imsave(
            out, np.asarray(self._agg.buffer_rgba()), format="png", pil_kwargs={"compress_level": 1}
        )
        return out.getvalue()


def _highlight(ax: Axes, point: pd.DataFrame, style: dict[str, Any], size: float) -> list[Artist]:
    bounds = [point["lower"].iloc[0], point["upper"].iloc[0]]
    bar = ax.plot(
        [point.index[0]] * 2, bounds, color=style["color"], lw=2, marker="_", ms=size, mew=2
    )
    return [*bar, *curves.draw_points(ax, point, style, size)]


def _limits(paths: list[pd.DataFrame], always: list[float]) -> tuple[float, float]:
    """A range that shows the curves, without letting one wild tail quantile flatten them."""
    values = list(always)
    for path in paths:
        middle, reach = path["estimate"].median(), 3 * (path["upper"] - path["lower"]).median()
        spread = path["estimate"].quantile([0.1, 0.9], interpolation="nearest")
        ends = path[["lower", "upper"]].to_numpy().ravel()
        values += list(
            np.clip(ends, min(middle - reach, spread.min()), max(middle + reach, spread.max()))
        )
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.06 * (high - low) or 1.0
    return low - 2 * margin, high + margin
