"""The explorer: the widget that joins the controls, the background fits and the drawing."""

from __future__ import annotations

import itertools
import os
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, get_args

import altair as alt
import ipywidgets as widgets
import traitlets
from IPython.display import DisplayHandle, display

from .. import files, options
from ..errors import OptionError, listing
from ..options import DensityName
from ..results.fit import IVQRResults
from ..tables.names import checked_labels
from . import chart, export, page
from .altair_adapter import LiveChart
from .chart import PIN_COLOURS, limits, marks
from .controls import Controls
from .export import still_spec
from .inputs import Inputs, Setup
from .script import script
from .session import Choices, Session
from .view import Job, Pin, View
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
        inputs: Inputs,
        tau: float | None,
        taus: Sequence[float] | None,
        density: str,
        labels: Mapping[str, str] | None,
    ) -> None:
        self._lock = threading.RLock()
        self._closed = False
        self._drawn_at = 0.0
        self._session: Session | None = None
        self._pins: tuple[Pin, ...] = ()
        self._next_tau: float | None = None
        given = options.quantiles([n / 20 for n in range(1, 20)] if taus is None else taus)
        self._taus = [round(each, 12) for each in given]
        self._inputs, self._labels = inputs, dict(checked_labels(labels))
        self._to_load: Setup | None = inputs.first
        self._load_error = self._pin_error = ""
        self._drawn: object = None  # What the chart's marks were made from.
        self._still: DisplayHandle | None = None  # The output that a saved notebook keeps.
        self._in_still: View | None = None
        self._still_is_picture = False
        middle = round((self._taus[0] + self._taus[-1]) / 2, 2 if len(self._taus) > 1 else 12)
        start = self._checked_tau(middle if tau is None else tau)
        density = options.choice(density, "density", get_args(DensityName))

        self._controls = controls = Controls(inputs, start, self._taus, density, self._labels)
        self._chart = LiveChart(controls.positions, controls.slider.index)
        self._chart.add_class("ivqr-chart")
        self._message, self._details = widgets.HTML(), widgets.HTML()
        self._headline = widgets.HTML(layout={"min_height": "62px"})
        self._css_class = f"ivqr-still-{self._chart.model_id}"
        css = f"{page.STYLE}<style>.{self._css_class} {{display: none !important}}</style>"
        style = widgets.HTML(css + page.DEAD, layout={"margin": "0"})
        top = [style, controls.formula, controls.slider_row, self._message, self._headline]
        settings = [controls.first_row, controls.more]
        super().__init__([*top, self._chart, *settings, self._details, controls.code_fold])
        self.add_class("ivqr-explorer")
        self.tau = start
        self._link = widgets.jsdlink((controls.slider, "index"), (self._chart, "position"))
        controls.slider.observe(self._slider_moved, "value")
        self.observe(self._follow_tau, "tau")
        for control in controls.settings:
            control.observe(self._changed, "value")
        for control in controls.setup_controls:
            control.observe(self._setup_changed, "value")
        controls.pin.on_click(self._pin_clicked)
        self._chart.on_msg(self._point_clicked)

        self._worker = Worker(self._next_job, self._job_done)
        pause_replaced(self._worker)
        self._worker.wake()

    def __repr__(self) -> str:
        return f"<Explorer at tau = {self.tau:g}. Run it in Jupyter to drag the slider.>"

    @property
    def results(self) -> IVQRResults:
        """The ordinary result at the current tau."""
        return self._loaded_view().session.results(self.tau)

    @property
    def formula(self) -> str | None:
        """The formula in the box. Setting it is like typing it and pressing Enter."""
        return self._controls.setup.formula

    @formula.setter
    def formula(self, formula: str) -> None:
        if self.formula is None:
            raise OptionError("This model was built from arrays. Call explore(formula, data).")
        if not isinstance(formula, str):
            raise OptionError(f"formula must be text, not {type(formula).__name__}.")
        self._controls.formula.value = formula

    @property
    def code(self) -> str:
        """Python that gives this view: `mod`, `res` and `proc`, from a frame named `data`."""
        self.wait()
        return script(self._loaded_view(), self._inputs)

    @property
    def pins(self) -> list[str]:
        """The names of the pinned curves."""
        return [pin.name for pin in self._pins]

    def pin(self, name: str | None = None) -> None:
        """Keep these curves behind the next ones. A name that is in use is replaced."""
        view, name = self._loaded_view(), "" if name is None else str(name).strip()
        if self._load_error:
            raise OptionError(f"The last change failed, so it cannot be pinned. {self._load_error}")
        others = [pin for pin in self._pins if pin.name != name]
        free = sorted(set(range(len(PIN_COLOURS))) - {pin.slot for pin in others})
        if not free:
            raise OptionError(
                f"Up to {len(PIN_COLOURS)} curves can be pinned. Unpin one of {listing(self.pins)}."
            )
        numbered = (f"Pin {number}" for number in itertools.count(1))
        name = name or next(each for each in numbered if each not in self.pins)
        self._set_pins([*others, Pin(name, free[0], view.session, view.choices)])

    def unpin(self, name: str | None = None) -> None:
        """Remove the pinned curves of that name, or else all of them."""
        if name is not None and name not in self.pins:
            raise OptionError(
                f"Nothing is pinned as {name!r}. Pinned: {listing(self.pins) or 'none'}."
            )
        self._set_pins([pin for pin in self._pins if name not in (None, pin.name)])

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
            for child in (*_descendants(self), self._link):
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
            words = export.still_words(self.formula, None, self._css_class)
            self._still, self._in_still = display(words, raw=True, display_id=True), None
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
            self._pins,
        )

    def _loaded_view(self) -> View:
        while self._to_load is not None and not self._closed:
            self.wait(0.01)
        if (view := self._view()) is None:
            raise OptionError(f"The explorer has no model yet. {self._load_error}")
        return view

    def _slider_moved(self, change: Any) -> None:
        positions, at = self._controls.positions, self._controls.slider.index
        step = at - positions.index(change["old"])  # After an arrow key, the same may come again.
        self._next_tau = (
            positions[at + step] if abs(step) == 1 and 0 <= at + step < len(positions) else None
        )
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
        self._pin_error = ""
        self._worker.wake()
        self._draw()

    def _setup_changed(self, _: object) -> None:
        self._to_load, self._pin_error = self._controls.setup, ""
        self._worker.wake()

    def _point_clicked(self, _: object, message: Mapping[str, Any], __: object) -> None:
        self.tau = message["tau"]

    def _pin_clicked(self, _: object) -> None:
        try:
            self.pin(self._controls.pin_name.value)
            self._controls.pin_name.value = ""
        except OptionError as error:
            self._pin_error = str(error)
            self._draw()

    def _set_pins(self, pins: Sequence[Pin]) -> None:
        self._pins = tuple(pins)
        self._controls.show_pins(pins, self.unpin)
        self._changed(None)

    def _jobs(self) -> Iterator[Job]:
        if (setup := self._to_load) is not None:
            yield Job(("load", setup), partial(self._load, setup), is_urgent=True)
        if (view := self._view()) is None:
            return
        shown = self._in_still
        is_other_model = self._still and (shown is None or shown.session is not view.session)
        for job in view.jobs():
            if is_other_model and not job.is_urgent:  # The picture may be minutes away.
                yield Job(("still", view), partial(self._renew_still, view, False))
            yield job
        if self._next_tau is not None:
            yield from view.ahead(self._next_tau)
        if self._still and (shown != view or not self._still_is_picture):
            yield Job(("still", view), partial(self._renew_still, view, True), delay=_SETTLED)

    def _next_job(self) -> Job | None:
        return None if self._closed else next(self._jobs(), None)

    def _load(self, setup: Setup) -> None:
        """Switch to another model or other options, once they are known to fit."""
        fit_options = self._inputs.fit_options_for(setup)
        session = Session(self._inputs.model(setup), fit_options, self._labels)
        if self._session is not None and (view := self._view(session)):
            session.add_point(view.tau, view.choices)
        self._session = session
        self._controls.offer([(session.label(name), name) for name in session.spec.endog_names])

    def _renew_still(self, view: View, is_picture: bool) -> None:
        if self._still is None or self._view() != view:
            return
        self._in_still, self._still_is_picture = view, is_picture
        if is_picture:
            bundle = export.still(view, self._css_class)
        else:
            bundle = export.still_words(view.session.model.formula, view, self._css_class)
        self._still.update(bundle, raw=True)
        # A page that was reloaded no longer follows that update, so page.js writes it there.
        self._chart.send({"still": bundle, "marker": self._css_class})

    def _job_done(self, job: Job, error: Exception | None) -> None:
        if job.key[0] == "load":
            self._load_error = str(error or "")
            if self._to_load is job.key[1]:
                self._to_load = None
        following = self._next_job()
        is_filling = following is not None and following.is_fit and not job.is_urgent
        if not is_filling or time.monotonic() - self._drawn_at > _FRAME:
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            view = self._view()
            if self._closed:
                return
            problems = [self._load_error, self._pin_error, *(view.problems() if view else ())]
            self._message.value = "".join(page.problem(text) for text in problems if text)
            self._message.layout.display = None if self._message.value else "none"
            to_fit = {job.key for job in view.jobs() if job.is_fit} if view else set()
            self._controls.progress.value = len(self._taus) - len(to_fit)
            self._controls.progress.layout.visibility = None if to_fit else "hidden"
            if view and (point := view.nearest()):
                self._controls.window.disabled = view.choices.density != "window"
                self._headline.value = page.headline(view, point)
                # Moving tau over fitted quantiles changes no mark, and the browser redraws less.
                sessions = [view.session, *(pin.session for pin in view.pins)]
                sizes = [each.count for each in sessions]
                drawn = (view._replace(tau=0.0), sizes)
                if drawn != self._drawn:
                    self._drawn, rows = drawn, marks(view)
                    self._chart.picture = {"marks": rows, "limits": limits(rows)}
                    self._chart.spec = chart.live_spec(view)
                self._details.value = page.details(view, point)
                self._chart.description = chart.description(view)
                self._controls.code.value = page.code(script(view, self._inputs))
            self._drawn_at = time.monotonic()


def _descendants(widget: widgets.Widget) -> Iterator[widgets.Widget]:
    for child in getattr(widget, "children", ()):
        yield from _descendants(child)
        yield child
