"""The explorer: its controls, and the widget that holds them."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, get_args

import altair as alt
import ipywidgets as widgets
import pandas as pd
import traitlets
from IPython.display import DisplayHandle, display

from .. import files, options
from ..errors import OptionError
from ..fit_options import DEFAULTS
from ..formula.data import UserFrame
from ..model import IVQR, specification_of
from ..options import DensityName
from ..results.fit import IVQRResults
from . import chart, export, page
from .altair_adapter import LiveChart
from .chart import limits, marks
from .export import still_spec
from .session import Band, Choices, Job, Session, View
from .worker import Worker, current_execution, pause_replaced

_FRAME = 0.15  # Seconds between redraws while the curves fill in.
_SETTLED = 1.0  # Seconds without a change before the notebook's still picture is renewed.


class Explorer(widgets.VBox):
    """Drag tau and watch the first stage. Made by `ivqrformula.explore`.

    Fits run on a background thread. Until the one for the slider's position arrives, the nearest
    is shown and labelled as such.

    Attributes
    ----------
    tau : float
        The current quantile, a trait.
    """

    tau = traitlets.Float(0.5)

    def __init__(
        self,
        model: IVQR | str,
        data: Any,
        tau: float | None,
        taus: Sequence[float] | None,
        weights: Any,
        context: Mapping[str, Any],
        density: str,
        fit_options: Mapping[str, Any],
        unconditional: bool = False,
    ) -> None:
        self._lock = threading.RLock()
        self._closed = False
        self._drawn_at = 0.0
        self._session: Session | None = None
        self._failures: dict[tuple[Any, ...], str] = {}
        given = options.quantiles([n / 20 for n in range(1, 20)] if taus is None else taus)
        self._taus = [round(each, 12) for each in given]
        options.refuse_unknown(fit_options, [*DEFAULTS, "density"])
        self._fit_options = dict(fit_options)
        self._build = _builder(
            model, data, weights, context, options.flag(unconditional, "unconditional")
        )
        self._to_load: IVQR | str | None = model
        self._load_error = ""
        self._drawn: object = None  # What the chart's marks were made from.
        self._still: tuple[DisplayHandle, object] | None = None  # And what it shows.
        middle = round((self._taus[0] + self._taus[-1]) / 2, 2 if len(self._taus) > 1 else 12)
        start = self._checked_tau(middle if tau is None else tau)
        density = options.choice(density, "density", get_args(DensityName))

        self._controls = controls = Controls(
            model if isinstance(model, str) else model.formula, start, self._taus, density
        )
        self._chart = LiveChart(controls.positions, controls.slider.index)
        self._chart.add_class("ivqr-chart")
        self._message, self._details = widgets.HTML(), widgets.HTML()
        self._headline = widgets.HTML(layout={"min_height": "62px"})
        self._css_class = f"ivqr-still-{self._chart.model_id}"
        css = f"{page.STYLE}<style>.{self._css_class} {{display: none !important}}</style>"
        style = widgets.HTML(css, layout={"display": "none"})
        top = [style, controls.formula, controls.slider_row, self._message, self._headline]
        super().__init__([*top, self._chart, controls.settings_row, self._details])
        self.add_class("ivqr-explorer")
        self.tau = start
        self._link = widgets.jsdlink((controls.slider, "index"), (self._chart, "position"))
        controls.slider.observe(self._slider_moved, "value")
        self.observe(self._follow_tau, "tau")
        for control in controls.settings:
            control.observe(self._changed, "value")
        controls.formula.observe(self._formula_changed, "value")

        self._worker = Worker(self._next_job, self._job_done)
        pause_replaced(self._worker)
        self._worker.wake()

    def __repr__(self) -> str:
        return f"<Explorer at tau = {self.tau:g}. Run it in Jupyter to drag the slider.>"

    @property
    def results(self) -> IVQRResults:
        """The ordinary result at the current tau."""
        while self._to_load is not None and not self._closed:
            self.wait(0.01)
        return self._loaded_view().session.results(self.tau)

    @property
    def chart(self) -> alt.VConcatChart:
        """The view as an Altair chart with a slider of its own. It needs no kernel."""
        self.wait()
        return alt.VConcatChart.from_dict(
            still_spec(self._loaded_view(), with_slider=True), validate=False
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the view as .html, one offline page with a slider, or as .svg, .png or .pdf."""
        file = files.checked_path(path, export.SUFFIXES)
        self.wait()
        files.write(file, export.contents(self._loaded_view(), file.suffix.lower()))

    def wait(self, timeout: float | None = None) -> None:
        """Block until the curves and the current fit are complete."""
        self._worker.wake()
        self._worker.wait(timeout)

    def close(self) -> None:
        """Stop the background work, and release the widgets."""
        self._closed = True
        if hasattr(self, "_worker"):
            self._worker.pause()
            self._worker.wait(5)
            for child in (
                *self.children,
                *(each for row in self.children for each in getattr(row, "children", ())),
                self._link,
            ):
                child.close()
        super().close()

    def _display_(self) -> alt.VConcatChart:
        """marimo has no ipywidgets, and shows this."""
        return self.chart

    def _ipython_display_(self) -> None:
        """The widget, then a still picture for wherever the widget cannot come alive."""
        display(self._repr_mimebundle_(), raw=True)
        if (execution := current_execution()) is None:
            return
        if execution.is_watched:
            self._still = display({"text/html": ""}, raw=True, display_id=True), None
            self._worker.wake()
        else:
            self.wait()
            if view := self._view():
                display(export.still(view, self._css_class), raw=True)

    @traitlets.validate("tau")
    def _validate_tau(self, proposal: Any) -> float:
        return self._checked_tau(proposal["value"])

    def _checked_tau(self, value: float) -> float:
        tau = round(options.fraction(value, "tau"), 12)
        if not self._taus[0] <= tau <= self._taus[-1]:
            raise OptionError(
                f"tau = {tau:g} is outside the slider's range, {self._taus[0]:g} to "
                f"{self._taus[-1]:g}. Pass wider taus= to explore."
            )
        return tau

    def _view(self, session: Session | None = None) -> View | None:
        session, controls = session or self._session, self._controls
        if session is None:
            return None
        names, density = session.spec.endog_names, controls.density.value
        column = names.index(controls.endog.value) if controls.endog.value in names else 0
        choices = Choices(density, controls.window.value if density == "window" else 0.0, column)
        level = round(1 - controls.size.value, 12)
        return View(
            session,
            self._taus,
            self.tau,
            choices,
            level,
            controls.band.value,
            controls.sparsity.value,
        )

    def _loaded_view(self) -> View:
        if (view := self._view()) is None:
            raise OptionError(f"The explorer has no model yet. {self._load_error}")
        return view

    def _slider_moved(self, change: Any) -> None:
        self.tau = change["new"]

    def _follow_tau(self, change: Any) -> None:
        controls = self._controls
        if self.tau not in controls.positions:
            controls.slider.unobserve(self._slider_moved, "value")
            controls.add_position(self.tau)
            self._chart.positions = controls.positions
            controls.slider.observe(self._slider_moved, "value")
        controls.slider.value = self.tau
        self._changed(change)

    def _changed(self, _: object) -> None:
        self._worker.wake()
        self._draw()

    def _formula_changed(self, change: Any) -> None:
        self._to_load = change["new"]
        self._worker.wake()

    def _jobs(self) -> Iterator[Job]:
        if (model := self._to_load) is not None:
            yield Job(("load", model), partial(self._load, model), is_urgent=True)
        if view := self._view():
            yield from (job for job in view.jobs() if job.key not in self._failures)
            if self._still and self._still[1] != view:
                yield Job(("still", view), partial(self._renew_still, view), delay=_SETTLED)

    def _next_job(self) -> Job | None:
        return None if self._closed else next(self._jobs(), None)

    def _load(self, model: IVQR | str) -> None:
        """Switch to another model, once it is known to fit."""
        session = Session(
            self._build(model) if isinstance(model, str) else model, self._fit_options
        )
        if self._session is not None and (view := self._view(session)):
            session.add_point(view.tau, view.choices)
        self._session, self._failures = session, {}
        self._controls.offer(session.spec.endog_names)

    def _renew_still(self, view: View) -> None:
        assert self._still is not None
        if self._view() != view:
            return
        self._still = (handle := self._still[0]), view
        handle.update(export.still(view, self._css_class), raw=True)

    def _job_done(self, job: Job, error: Exception | None) -> None:
        if job.key[0] == "load":
            self._load_error = str(error or "")
            if self._to_load is job.key[1]:
                self._to_load = None
        elif error is not None and job.key[0] != "still":
            self._failures[job.key] = str(error)
        following = self._next_job()
        is_filling = following is not None and following.is_fit and not job.is_urgent
        if not is_filling or time.monotonic() - self._drawn_at > _FRAME:
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            view, problems = self._view(), [self._load_error]
            if self._closed:
                return
            lacking = list(view.jobs()) if view else []
            for job in lacking:
                if job.key in self._failures and job.is_urgent:
                    problems.append(f"At tau = {self.tau:g}: {self._failures[job.key]}")
                elif job.key in self._failures and not job.is_fit:
                    problems.append(self._failures[job.key])
            self._message.value = "".join(page.problem(text) for text in problems if text)
            self._message.layout.display = None if self._message.value else "none"
            to_fit = {job.key for job in lacking if job.is_fit} - set(self._failures)
            self._controls.progress.value = len(self._taus) - len(to_fit)
            self._controls.progress.layout.visibility = None if to_fit else "hidden"
            if view and (point := view.nearest()):
                self._controls.window.disabled = view.choices.density != "window"
                self._headline.value = page.headline(view, point)
                # Moving tau over fitted quantiles changes no mark, and the browser redraws less.
                session = view.session
                sizes = len(session.points), len(session.bands), len(session.sets)
                drawn = (view._replace(tau=0.0), sizes)
                if drawn != self._drawn:
                    self._drawn, rows = drawn, marks(view)
                    self._chart.picture = {"marks": rows, "limits": limits(rows)}
                    self._chart.spec = chart.live_spec(view)
                self._details.value = page.details(view, point)
                self._chart.description = chart.description(view)
            self._drawn_at = time.monotonic()


def _builder(
    model: IVQR | str, data: Any, weights: Any, context: Mapping[str, Any], unconditional: bool
) -> partial[IVQR]:
    """What makes a model of an edited formula, from the same data, weights and names."""
    context = dict(context)
    structure: dict[str, Any] = {}
    if isinstance(model, IVQR) and data is None and weights is None:
        if unconditional and not model.unconditional:
            raise OptionError(
                "This model is for conditional effects. Pass unconditional=True where you build it."
            )
        source, unconditional = specification_of(model).source, model.unconditional
        data, weights = source.data, source.weights
        if weights is not None:
            weights = pd.Series(weights, source.index, name=source.weights_name)
        if source.encoder:
            context |= source.encoder.outside_names()
            structure = {"absorb": source.encoder.absorb, "censored": source.censored}
    elif isinstance(model, str) and data is not None:
        data = UserFrame(data)
    else:
        raise OptionError("Call explore(formula, data), or explore(model) with no data or weights.")
    structure["unconditional"] = unconditional
    return partial(IVQR.from_formula, data=data, weights=weights, context=context, **structure)


# --------------------------------------------------------------------------------------------------
# The explorer's stock ipywidgets, and their layout.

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


def _sized(width: str, **layout: str) -> dict[str, Any]:
    return {
        "layout": {"width": width, "margin": "0 12px 0 0", **layout},
        "style": {"description_width": "initial"},
    }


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
        self.band = widgets.Dropdown(options=_BANDS, description="Band", **_sized("175px"))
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
