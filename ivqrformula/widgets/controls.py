"""The explorer's stock ipywidgets, and their layout."""

from __future__ import annotations

from typing import Any, get_args

import ipywidgets as widgets

from ..kinds import DensityName
from .view import Band

_WINDOWS = [
    ("default", 0.0),
    ("±0.2", 0.2),
    ("±0.3", 0.3),
    ("±0.5", 0.5),
    ("±1", 1.0),
    ("2SLS", 1e4),
]
_SIZES = [("10%", 0.1), ("5%", 0.05), ("1%", 0.01)]


def _sized(width: str, **layout: str) -> dict[str, Any]:
    return {
        "layout": {"width": width, "margin": "0 12px 0 0", **layout},
        "style": {"description_width": "initial"},
    }


def _hundredths(low: float, high: float) -> list[float]:
    return [each / 100 for each in range(1, 100) if low <= each / 100 <= high]


def _labelled(taus: set[float]) -> list[tuple[str, float]]:
    return [(f"{tau:g}", tau) for tau in sorted(taus)]


class Controls:
    def __init__(self, formula: str | None, tau: float, taus: list[float], density: str) -> None:
        self.formula = widgets.Text(
            formula or "",
            description="Formula",
            placeholder="This model was built from arrays.",
            disabled=formula is None,
            continuous_update=False,  # Half-typed code must not run.
            **_sized("auto"),
        )
        # A FloatSlider answers its first drawing with a rounded value, which undoes later code.
        self.slider = widgets.SelectionSlider(
            options=_labelled({*_hundredths(taus[0], taus[-1]), *taus, tau}),
            value=tau,
            description="Quantile τ",
            **_sized("auto", flex="1 1 260px"),
        )
        self.progress = widgets.IntProgress(
            max=len(taus), tooltip="Filling in the curves", **_sized("60px")
        )
        self.window = widgets.SelectionSlider(
            options=_WINDOWS, description="Window", **_sized("220px")
        )
        self.density = widgets.Dropdown(
            options=get_args(DensityName), value=density, description="Weights", **_sized("150px")
        )
        self.size = widgets.Dropdown(
            options=_SIZES, value=0.05, description="Significance", **_sized("145px")
        )
        self.endog = widgets.Dropdown(description="Endogenous", **_sized("200px", display="none"))
        self.sparsity = widgets.Checkbox(
            description="Sparsity curve", indent=False, **_sized("auto")
        )
        self.band = widgets.Dropdown(options=get_args(Band), description="Band", **_sized("130px"))
        self.settings = [self.endog, self.band, self.size, self.density, self.window, self.sparsity]
        self.slider_row = widgets.HBox([self.slider, self.progress])
        self.settings_row = widgets.HBox(
            self.settings, layout={"flex_flow": "row wrap", "margin": "4px 0 10px 0"}
        )

    @property
    def positions(self) -> list[float]:
        return [tau for _, tau in self.slider.options]

    def add_position(self, tau: float) -> None:
        """It sends the slider to its start."""
        self.slider.options = _labelled({*self.positions, tau})

    def offer(self, endogenous: list[str]) -> None:
        if list(self.endog.options) != endogenous:
            self.endog.options = endogenous
            self.endog.value = endogenous[0]
        self.endog.layout.display = None if len(endogenous) > 1 else "none"
