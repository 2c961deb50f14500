"""The explorer's stock ipywidgets, and their layout."""

from __future__ import annotations

from typing import Any, get_args

import ipywidgets as widgets

from ..kinds import DensityName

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
        self.slider = widgets.FloatSlider(
            tau,
            min=taus[0],
            max=taus[-1],
            step=0.01,
            description="tau",
            **_sized("auto", flex="1 1 260px"),
        )
        self.progress = widgets.IntProgress(
            max=len(taus), description="Filling in the curves", **_sized("220px")
        )
        self.window = widgets.SelectionSlider(
            options=_WINDOWS, description="Window", **_sized("220px")
        )
        self.density = widgets.Dropdown(
            options=get_args(DensityName), value=density, description="Density", **_sized("140px")
        )
        self.size = widgets.Dropdown(
            options=_SIZES, value=0.05, description="Significance", **_sized("145px")
        )
        self.endog = widgets.Dropdown(description="Endogenous", **_sized("200px", display="none"))
        self.sparsity = widgets.Checkbox(
            description="Sparsity curve", indent=False, **_sized("auto")
        )
        self.uniform = widgets.Checkbox(description="Uniform band", indent=False, **_sized("auto"))
        self.settings = [
            self.window,
            self.density,
            self.size,
            self.sparsity,
            self.uniform,
            self.endog,
        ]
        self.rows = [
            self.formula,
            widgets.HBox([self.slider, self.progress]),
            widgets.HBox(self.settings, layout={"flex_flow": "row wrap"}),
        ]

    def offer(self, endogenous: list[str]) -> None:
        if list(self.endog.options) != endogenous:
            self.endog.options = endogenous
            self.endog.value = endogenous[0]
        self.endog.layout.display = None if len(endogenous) > 1 else "none"
