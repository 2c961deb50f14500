"""What all the figures have in common."""

from __future__ import annotations

from matplotlib.axes import Axes

from ...errors import OptionError


def literal(text: str) -> str:
    """A name as matplotlib will print it unchanged, never as mathematics."""
    return text.replace("$", r"\$")


def prepare(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The user's axes, or those of a new figure a column wide, labelled."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 3.8), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    return ax
