"""A legend above the axes, where it covers no data. Plots that share the axes share it."""

from __future__ import annotations

import textwrap
import weakref

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .style import literal

Entries = list[tuple[str, Artist]]
_MOST_COLUMNS, _CHARACTERS_PER_INCH = 7, 12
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
