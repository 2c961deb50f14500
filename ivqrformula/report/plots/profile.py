"""The objective against the trial effect, with the robust confidence set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from ...inference.robust_set import RobustSet
from ..snapshot import Snapshot
from ..tables.cells import Style
from .legend import legend_above
from .palette import COLOURS, GREY, INK
from .style import prepare

_NEAR, _FAR = 4, 15  # In standard errors: the least and the most that is shown on each side.


class ProfileView(NamedTuple):
    """What to draw of one fit's profile."""

    curve: pd.Series  # Indexed by the trial effect.
    estimate: float
    limits: tuple[float, float]  # The effects worth showing.
    is_line: bool  # False where the points are a slice through several regressors.
    level: float = 0.95
    critical: np.ndarray | None = (
        None  # Set, with the intervals, where a set was cut from the curve.
    )
    intervals: list[tuple[float, float]] | None = None
    caveat: str = ""


def objective_view(fit: Snapshot, curve: pd.Series, endog: str, whole: bool) -> ProfileView:
    """The objective that was minimised: near the estimate, or over the `whole` curve."""
    estimate, error = _estimate_and_scale(fit, endog)
    curve = curve.set_axis(curve.index.get_level_values(endog))
    is_line = len(fit.model.endog) == 1
    limits = estimate - _NEAR * error, estimate + _NEAR * error
    if whole and curve.index.nunique() > 1:
        limits = curve.index.min(), curve.index.max()
    return ProfileView(curve.sort_index() if is_line else curve, estimate, limits, is_line)


def robust_view(fit: Snapshot, found: RobustSet, level: float) -> ProfileView:
    """The curve that a robust set was cut from."""
    intervals = found.intervals
    estimate, error = _estimate_and_scale(fit, fit.model.endog[0])
    low, high = estimate - _NEAR * error, estimate + _NEAR * error
    if intervals:
        low = max(min(low, intervals[0][0] - error), estimate - _FAR * error)
        high = min(max(high, intervals[-1][1] + error), estimate + _FAR * error)
    curve = pd.Series(found.values, pd.Index(found.alphas, name=fit.model.endog[0]))
    caveat = ", not bias-corrected" * fit.is_bias_corrected
    return ProfileView(curve, estimate, (low, high), True, level, found.critical, intervals, caveat)


def _estimate_and_scale(fit: Snapshot, endog: str) -> tuple[float, float]:
    estimate, error = fit.estimates.frame().loc[endog, ["estimate", "std_error"]]
    return estimate, error if error > 0 else abs(estimate) or 1.0


def plot_profile(ax: Axes | None, view: ProfileView, labels: Mapping[str, str]) -> Axes:
    """One fit's profile."""
    quantity = "Objective" if view.critical is None else "Test statistic"
    ax = prepare(
        ax, f"Trial effect of {Style(labels=labels).label(str(view.curve.index.name))}", quantity
    )
    ax.set(xlim=view.limits, ylim=(0, _height(view)))
    joined: dict[str, Any] = {"lw": 1.2} if view.is_line else {"ls": "", "marker": ".", "ms": 3}
    ax.plot(view.curve.index, view.curve.to_numpy(), color=INK, **joined)
    entries: list[tuple[str, Artist]] = [
        ("estimate", ax.axvline(view.estimate, color=COLOURS[1], lw=1.2))
    ]
    if view.critical is not None:
        shade: dict[str, Any] = {"color": COLOURS[2], "alpha": 0.2, "lw": 0}
        spans = np.clip(np.reshape(view.intervals or [], (-1, 2)), *view.limits)
        boxes = [[(low, 0), (low, 1), (high, 1), (high, 0)] for low, high in spans]
        ax.add_collection(
            PolyCollection(boxes, transform=ax.get_xaxis_transform(), **shade), autolim=False
        )
        entries.append((f"{100 * view.level:g}% robust set{view.caveat}", Patch(**shade)))
        (line,) = ax.plot(view.curve.index, view.critical, color=GREY, ls=":", lw=1.2)
        entries.append(("critical value", line))
    legend_above(ax, [], entries)
    return ax


def _height(view: ProfileView) -> float:
    """A top for the axes that keeps the region around the minimum readable."""
    if view.critical is not None:
        return max(4 * view.critical.max(), 2 * view.curve.min())
    shown = view.curve[(view.curve.index >= view.limits[0]) & (view.curve.index <= view.limits[1])]
    return 1.05 * max(shown.quantile(0.95 if view.is_line else 0.8), 1e-300)
