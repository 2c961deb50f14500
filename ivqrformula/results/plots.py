"""Matplotlib figures: coefficients across quantiles, and a fit's profile."""

from __future__ import annotations

import textwrap
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..errors import OptionError
from ..inference.robust_sets import RobustSet
from ..tables import names
from .estimates import ModelFacts
from .state import NOT_CORRECTED, FitState, StageState

# Okabe and Ito's palette, which colour-blind readers can tell apart. The explorer uses it too.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
MARKERS = ["o", "s", "^", "D", "v"]
INK, GREY = "#222222", "#777777"


# --------------------------------------------------------------------------------------------------
# Coefficients across tau.
#
# A curve is a frame indexed by tau: estimate, lower, upper and has_warning. It may also say whether
# each estimate is `significant`, and hold weak-IV-robust confidence sets in the column `robust`.

_TAU = "Quantile τ"
_SIZE = 4.5  # Of a marker, in points. It stays legible in a journal's column.
# In median widths of the Wald intervals. The axes do not stretch to a weak-IV-robust confidence
# limit that is further than this from the estimates, because that would flatten the curve.
_REACH = 3
_MEAN_LINES: dict[str, dict[str, Any]] = {
    "2SLS": {"ls": "--", "lw": 1},
    "OLS": {"ls": ":", "lw": 1.3},
}


class _Series(NamedTuple):
    label: str
    colour: Any
    marker: str
    mean: float  # The least-squares estimate.
    least_squares: str  # "2SLS" or "OLS".


class Look(NamedTuple):
    """What the user chose."""

    level: float
    uniform: bool = False
    colour: Any = None
    label: str | None = None
    labels: Mapping[str, str] = {}

    def name(self, name: str) -> str:
        return names.label(name, self.labels)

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
    ax: Axes | None, curve: pd.DataFrame, name: str, mean: float, model: ModelFacts, look: Look
) -> Axes:
    """One structural coefficient across tau."""
    is_expression = name not in model.controls + model.endog and not name.endswith("]")
    ax = prepare(ax, _TAU, look.name(name) if is_expression else f"Effect of {look.name(name)}")
    number = curves_on(ax)
    (colour,) = look.colours([[INK, *COLOURS][number % (1 + len(COLOURS))]])
    least_squares = "2SLS" if model.endog else "OLS"
    label = model.method if look.label is None else str(look.label)
    if model.is_unconditional and "unconditional" not in label.lower():
        label += " (unconditional)"
    series = _Series(label, colour, _marker(number), mean, least_squares)
    handle, keys = _draw_curve(ax, curve, series, look)
    keys.append(_mean_key(least_squares))
    if "robust" in curve:
        keys += _draw_robust_sets(ax, curve, colour, look.level)
    legend_above(ax, [(label, handle)], keys)
    return ax


def first_stage_curve(
    fits: Sequence[FitState], stages: Sequence[StageState], endog: str, name: str, level: float
) -> pd.DataFrame:
    """One instrument's coefficient. It is significant where its own test rejects."""
    rows = [stage.equations[endog].frame(level).loc[name] for stage in stages]
    curve = pd.DataFrame(rows, [fit.tau for fit in fits])
    has_warning = [bool(fit.stage_warnings(stage)) for fit, stage in zip(fits, stages, strict=True)]
    return curve.assign(significant=curve["pvalue"] < 1 - level, has_warning=has_warning)


def plot_first_stage(
    ax: Axes | None,
    curves: dict[str, pd.DataFrame],
    endog: str,
    means: pd.Series,
    model: ModelFacts,
    look: Look,
) -> Axes:
    """Each instrument's first-stage coefficient across tau."""
    title = "Unconditional first stage" if model.is_unconditional else "First stage"
    ax = prepare(ax, _TAU, f"{title} of {look.name(endog)}")
    numbers = range(curves_on(ax), curves_on(ax) + len(curves))
    colours = look.colours([COLOURS[number % len(COLOURS)] for number in numbers])
    entries: Entries = []
    keys: Entries = []
    for name, number, colour in zip(curves, numbers, colours, strict=True):
        label = look.name(name)
        if look.label is not None:
            label = f"{look.label}: {label}" if len(curves) > 1 else str(look.label)
        series = _Series(label, colour, _marker(number), means[name], "2SLS")
        handle, used = _draw_curve(ax, curves[name], series, look)
        entries.append((label, handle))
        keys += used
    ax.axhline(0, color=INK, lw=0.8, zorder=1)
    keys.sort(key=lambda key: isinstance(key[1], Patch))
    legend_above(ax, entries, [*keys, _mean_key("2SLS")])
    return ax


def plot_distributions(
    ax: Axes | None, curves: Mapping[float, pd.DataFrame], model: ModelFacts, look: Look
) -> Axes:
    """The outcome's distribution function at each value of the regressor, from its quantiles."""
    ax = prepare(ax, look.name(model.outcome), "Share of the population below")
    entries: Entries = []
    colours = look.colours([COLOURS[number % len(COLOURS)] for number in range(len(curves))])
    keys: Entries = [(f"{100 * look.level:g}% CI", Patch(color=GREY, alpha=0.25, lw=0))]
    for number, ((value, curve), colour) in enumerate(zip(curves.items(), colours, strict=True)):
        taus, has_warning = curve.index.to_numpy(), curve["has_warning"].to_numpy(bool)
        quantiles, marker = curve["estimate"].to_numpy(), _marker(number)
        label = f"If everyone had {look.name(model.endog[0])} = {value:g}"
        ax.plot(quantiles, taus, color=colour, lw=1.4, label=literal(label))
        ax.fill_betweenx(taus, curve["lower"], curve["upper"], color=colour, alpha=0.14, lw=0)
        ax.plot(quantiles[~has_warning], taus[~has_warning], marker, color=colour, ms=_SIZE)
        ax.plot(quantiles[has_warning], taus[has_warning], "x", color=colour, ms=1.3 * _SIZE)
        entries.append((label, Line2D([], [], color=colour, marker=marker, ms=_SIZE)))
        if has_warning.any():
            keys.append(("has a warning", Line2D([], [], color=GREY, ls="", marker="x")))
    ax.set_ylim(0, 1)
    legend_above(ax, entries, keys)
    return ax


def _marker(number: int) -> str:
    return MARKERS[number % len(MARKERS)]


def _draw_curve(
    ax: Axes, curve: pd.DataFrame, series: _Series, look: Look
) -> tuple[Line2D, Entries]:
    """A curve with its band, and least squares as a line. Returns its handle and keys."""
    label, colour, marker, mean, least_squares = series
    taus, lower, upper = curve.index.to_numpy(), curve["lower"], curve["upper"]
    ax.plot(taus, curve["estimate"], color=colour, lw=1.4, label=literal(label))
    ax.fill_between(taus, lower, upper, color=colour, alpha=0.14, lw=0)
    is_alone = (lower.notna() & lower.shift(1).isna() & lower.shift(-1).isna()).to_numpy()
    if is_alone.any():  # A band needs two quantiles.
        ax.vlines(taus[is_alone], lower[is_alone], upper[is_alone], color=colour, alpha=0.3, lw=4)
    ax.axhline(mean, color=colour, **_MEAN_LINES[least_squares])
    keys = _draw_points(ax, curve, colour, marker, look.level)
    band = f"{100 * look.level:g}% {'uniform band' if look.uniform else 'CI'}"
    keys.append((band, Patch(color=GREY, alpha=0.25, lw=0)))
    return Line2D([], [], color=colour, marker=marker, ms=_SIZE), keys


def _mean_key(least_squares: str) -> tuple[str, Artist]:
    return least_squares, Line2D([], [], color=GREY, **_MEAN_LINES[least_squares])


def _draw_points(ax: Axes, curve: pd.DataFrame, colour: Any, marker: str, level: float) -> Entries:
    """Filled where significant, hollow where not, and a cross where there is a warning."""
    taus, values = curve.index.to_numpy(), curve["estimate"].to_numpy()
    is_missing, has_warning = np.isnan(values), curve["has_warning"].to_numpy(bool)
    is_away = curve.get("significant", (curve["lower"] > 0) | (curve["upper"] < 0)).to_numpy(bool)
    is_trusted = ~has_warning & ~is_missing
    kinds: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        (f"p < {1 - level:.3g}", is_away & is_trusted, {}),
        (f"p ≥ {1 - level:.3g}", ~is_away & is_trusted, {"mfc": "white"}),
        ("has a warning", has_warning & ~is_missing, {"marker": "x", "ms": 1.3 * _SIZE}),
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
    """A bar for each weak-IV-robust confidence interval. A distant end runs off the axes."""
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

    name = f"{100 * level:g}% weak-IV-robust CI"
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


# --------------------------------------------------------------------------------------------------
# The objective against the trial effect, with the weak-IV-robust confidence set.

_NEAR, _FAR = 4, 15  # In standard errors: the least and the most that is shown on each side.


class ProfileView(NamedTuple):
    """What to draw of one fit's profile."""

    curve: pd.Series  # Indexed by the trial effect.
    estimate: float
    limits: tuple[float, float]  # The effects worth showing.
    is_line: bool  # False where the points are a slice through several regressors.
    level: float = 0.95
    # Both are given if the curve is a test statistic, and neither if it is the objective.
    critical: np.ndarray | None = None
    intervals: list[tuple[float, float]] | None = None
    caveat: str = ""


def objective_view(fit: FitState, curve: pd.Series, endog: str, whole: bool) -> ProfileView:
    """The objective that was minimised: near the estimate, or over the `whole` curve."""
    estimate, error = _estimate_and_scale(fit, endog)
    curve = curve.set_axis(curve.index.get_level_values(endog))
    is_line = len(fit.model.endog) == 1
    limits = estimate - _NEAR * error, estimate + _NEAR * error
    if whole and curve.index.nunique() > 1:
        limits = curve.index.min(), curve.index.max()
    return ProfileView(curve.sort_index() if is_line else curve, estimate, limits, is_line)


def robust_view(fit: FitState, found: RobustSet, level: float) -> ProfileView:
    """The test statistic behind a weak-IV-robust confidence set."""
    intervals = found.intervals
    estimate, error = _estimate_and_scale(fit, fit.model.endog[0])
    low, high = estimate - _NEAR * error, estimate + _NEAR * error
    if intervals:
        low = max(min(low, intervals[0][0] - error), estimate - _FAR * error)
        high = min(max(high, intervals[-1][1] + error), estimate + _FAR * error)
    curve = pd.Series(found.values, pd.Index(found.alphas, name=fit.model.endog[0]))
    caveat = ", not bias-corrected" * fit.is_bias_corrected
    return ProfileView(curve, estimate, (low, high), True, level, found.critical, intervals, caveat)


def _estimate_and_scale(fit: FitState, endog: str) -> tuple[float, float]:
    estimate, error = fit.estimates.frame().loc[endog, ["estimate", "std_error"]]
    return estimate, error if error > 0 else abs(estimate) or 1.0


def plot_profile(
    ax: Axes | None, view: ProfileView, model: ModelFacts, labels: Mapping[str, str]
) -> Axes:
    """One fit's profile."""
    quantity = "Objective" if view.critical is None else "Test statistic"
    effect = "unconditional effect" if model.is_unconditional else "effect"
    name = names.label(str(view.curve.index.name), labels)
    ax = prepare(ax, f"Hypothesised {effect} of {name}", quantity)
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
        entries.append((f"{100 * view.level:g}% weak-IV-robust set{view.caveat}", Patch(**shade)))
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


# --------------------------------------------------------------------------------------------------
# What all the figures have in common.


def literal(text: str) -> str:
    """A name as matplotlib will print it unchanged, never as mathematics."""
    return text.replace("$", r"\$")


def prepare(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The user's axes, or those of a new figure, with their labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 3.8), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    return ax


# --------------------------------------------------------------------------------------------------
# A legend above the axes, where it covers no data. Plots that share axes share one legend.

Entries = list[tuple[str, Artist]]
_MOST_COLUMNS = 7  # Legend entries side by side. Fewer are tried until the legend fits.
_CHARACTERS_PER_INCH = 12  # In the legend's type. A label wider than the axes is wrapped.
_NARROW = 4  # Inches. A journal's column gets smaller type.
_SHOWN: weakref.WeakKeyDictionary[Artist, tuple[Entries, Entries]] = weakref.WeakKeyDictionary()


def curves_on(ax: Axes) -> int:
    """How many curves earlier plots have drawn there."""
    return len(_earlier(ax)[0])


def legend_above(ax: Axes, curves: Entries, keys: Entries) -> None:
    """The `curves` come first, and each of the `keys` once, in as few rows as fit."""
    earlier = _earlier(ax)
    curves, keys = earlier[0] + curves, list(dict(earlier[1] + keys).items())
    entries, room = curves + keys, ax.get_window_extent().width
    inches = room / ax.figure.dpi
    for ncols in range(_MOST_COLUMNS, 0, -1):
        # matplotlib fills column by column, and people read row by row.
        ordered = [entry for column in range(ncols) for entry in entries[column::ncols]]
        legend = ax.legend(
            [handle for _, handle in ordered],
            ["."] * len(entries),  # matplotlib may hide a label that starts with an underscore.
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=ncols,
            frameon=False,
            fontsize="x-small" if inches < _NARROW else "small",
            borderpad=0.1,
            borderaxespad=0.2,
            labelspacing=0.2,
            columnspacing=0.8,
            handlelength=1.3,
            handletextpad=0.3,
        )
        for text, (label, _) in zip(legend.get_texts(), ordered, strict=True):
            text.set_text(
                literal(textwrap.fill(label, max(12, int(_CHARACTERS_PER_INCH * inches))))
            )
        if legend.get_window_extent().width <= room:
            break
    _SHOWN[legend] = curves, keys


def _earlier(ax: Axes) -> tuple[Entries, Entries]:
    legend = ax.get_legend()
    return _SHOWN.get(legend, ([], [])) if legend else ([], [])
