"""The explorer's stock ipywidgets, and their layout."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

import ipywidgets as widgets

from ..options import DensityName
from ..tables.names import label
from .chart import PIN_COLOURS
from .inputs import TAKES_CLUSTERS, Inputs, Setup
from .view import Band, Pin

_WINDOWS = [  # Half-widths in units of tau. The last is so wide that all weights are equal.
    ("default", 0.0),
    ("±0.2", 0.2),
    ("±0.3", 0.3),
    ("±0.5", 0.5),
    ("±1", 1.0),
    ("2SLS", 1e4),
]
_SIZES = [("10%", 0.1), ("5%", 0.05), ("1%", 0.01)]
_BANDS: list[tuple[str, Band]] = [
    ("Wald", "Wald"),
    ("uniform", "uniform"),
    ("weak-IV-robust", "robust"),
]
_COV_TYPES = [
    ("robust", "robust"),
    ("clustered", "clustered"),
    ("HAC", "kernel"),
    ("unadjusted", "unadjusted"),
    ("bootstrap", "bootstrap"),
]


class Controls:
    def __init__(
        self, inputs: Inputs, tau: float, taus: list[float], density: str, labels: Mapping[str, str]
    ) -> None:
        first = inputs.first
        self._has_formula = first.formula is not None
        self.formula = widgets.Text(
            first.formula or "",
            description="Formula",
            placeholder="This model was built from arrays.",
            disabled=not self._has_formula,
            continuous_update=False,  # Half-typed code must not run.
            **_sized("auto"),
        )
        hundredths = [n / 100 for n in range(1, 100) if taus[0] <= n / 100 <= taus[-1]]
        # A FloatSlider answers its first drawing with a rounded value, which undoes later code.
        self.slider = widgets.SelectionSlider(
            options=_labelled({*hundredths, *taus, tau}),
            value=tau,
            description="Quantile τ",
            **_sized("auto", flex="1 1 260px"),
        )
        self.progress = widgets.IntProgress(
            max=len(taus), tooltip="Fitting the remaining quantiles", **_sized("60px")
        )
        self.slider_row = widgets.HBox([self.slider, self.progress])

        self.endog = widgets.Dropdown(description="Endogenous", **_sized("220px", display="none"))
        self.band = _dropdown("Band", _BANDS, "Wald", "175px")
        self.size = _dropdown("Significance", _SIZES, 0.05, "145px")
        self.pin_name = widgets.Text(description="Name", placeholder="Baseline", **_sized("170px"))
        self.pin = widgets.Button(
            description="Pin",
            tooltip="Keep these curves, to compare with the next specification",
            layout={"width": "60px", "margin": "2px 12px 2px 0"},
        )
        self.pinned = _row([])
        pinning = widgets.HBox([self.pin_name, self.pin])
        self.first_row = _row([self.endog, self.band, self.size, pinning, self.pinned])

        self.cov_type = _dropdown("Standard errors", _COV_TYPES, first.cov_type, "220px")
        columns = [(label(name, labels), value) for name, value in inputs.cluster_choices()]
        self.clusters = _dropdown("Clusters", columns, first.clusters, "210px")
        columns = [(name, value) for name, value in columns[1:] if isinstance(value, str)]
        self.periods = _dropdown("Periods", [("(as given)", None), *columns], None, "210px")
        self._show_column_choice()
        kinds = [("conditional", False), ("unconditional", True)]
        self.kind = _dropdown("Effects", kinds, first.unconditional, "185px")
        self.kind.disabled = not self._has_formula
        self.density = _dropdown("Weights", get_args(DensityName), density, "150px")
        self.window = widgets.SelectionSlider(
            options=_WINDOWS, description="Window", **_sized("240px")
        )
        self.sparsity = widgets.Checkbox(
            description="Sparsity curve", indent=False, **_sized("auto")
        )
        rows = (
            [self.cov_type, self.clusters, self.periods, self.kind],
            [self.density, self.window, self.sparsity],
        )
        self.more = _fold("More settings", widgets.VBox([_row(each) for each in rows]))
        self.code = widgets.HTML()
        self.code_fold = _fold("Code", self.code)

        self.settings = [self.endog, self.band, self.size, self.density, self.window, self.sparsity]
        self.setup_controls = [self.formula, self.cov_type, self.clusters, self.periods, self.kind]
        self.cov_type.observe(self._cov_type_changed, "value")
        self.clusters.observe(self._clusters_changed, "value")

    @property
    def setup(self) -> Setup:
        formula = self.formula.value if self._has_formula else None
        periods = self.periods.value if self.cov_type.value == "kernel" else None
        return Setup(formula, self.kind.value, self.cov_type.value, self.clusters.value, periods)

    @property
    def positions(self) -> list[float]:
        return [tau for _, tau in self.slider.options]

    def add_position(self, tau: float) -> None:
        """It sends the slider to its start."""
        self.slider.options = _labelled({*self.positions, tau})

    def offer(self, endogenous: list[tuple[str, str]]) -> None:
        """The label and the name of each regressor."""
        if list(self.endog.options) != endogenous:
            self.endog.options = endogenous
            self.endog.index = 0
        self.endog.layout.display = None if len(endogenous) > 1 else "none"

    def show_pins(self, pins: Sequence[Pin], unpin: Callable[[str], None]) -> None:
        """A button for each pin, in its colour, which removes it."""
        old, buttons = self.pinned.children, []
        for pin in pins:
            border = f"4px solid {PIN_COLOURS[pin.slot]}"
            layout = {"width": "auto", "max_width": "200px", "border_left": border}
            button = widgets.Button(description=f"Unpin {pin.name}", layout=layout)
            button.on_click(lambda _, name=pin.name: unpin(name))
            buttons.append(button)
        self.pinned.children = buttons
        for button in old:
            button.close()

    def _show_column_choice(self) -> None:
        is_hac = self.cov_type.value == "kernel"
        self.periods.layout.display = None if is_hac else "none"
        self.clusters.layout.display = "none" if is_hac else None

    def _cov_type_changed(self, change: Any) -> None:
        self._show_column_choice()
        if change["new"] not in TAKES_CLUSTERS:
            self.clusters.index = 0

    def _clusters_changed(self, change: Any) -> None:
        if change["new"] is not None and self.cov_type.value not in TAKES_CLUSTERS:
            self.cov_type.value = "clustered"
        elif change["new"] is None and self.cov_type.value == "clustered":
            self.cov_type.value = "robust"


def _sized(width: str, **layout: str) -> dict[str, Any]:
    return {
        "layout": {"width": width, "margin": "2px 12px 2px 0", **layout},
        "style": {"description_width": "initial"},
    }


def _dropdown(description: str, choices: Sequence[Any], value: Any, width: str) -> widgets.Dropdown:
    values = [each[1] if isinstance(each, tuple) else each for each in choices]
    return widgets.Dropdown(
        options=choices, index=values.index(value), description=description, **_sized(width)
    )


def _row(children: Sequence[widgets.Widget]) -> widgets.HBox:
    return widgets.HBox(children, layout={"flex_flow": "row wrap", "align_items": "center"})


def _fold(title: str, child: widgets.Widget) -> widgets.Accordion:
    return widgets.Accordion([child], titles=[title], layout={"margin": "4px 0"})


def _labelled(taus: set[float]) -> list[tuple[str, float]]:
    return [(f"{tau:g}", tau) for tau in sorted(taus)]
