"""The tau explorer: stock ipywidgets around a session of cached fits."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import ipywidgets as widgets
import traitlets

from .. import options
from ..errors import IVQRError, IVQRWarning, OptionError
from ..fit_options import FitKeywords
from ..formula.data import Data
from ..model import IVQR, design_of
from ..results.fit import IVQRResults
from . import report
from .canvas import Canvas
from .session import Choices, Session


class Explorer(widgets.VBox):
    """Drag tau and watch the first stage. Made by `ivqrformula.explore`.

    The slider's own fit runs in the kernel's thread, so positions are handled in order and the
    last one wins. One background thread fills in the curves, and ends when they are complete.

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
        fit_options: Mapping[str, Any],
    ) -> None:
        self._lock, self._closed = threading.RLock(), False
        self._worker: threading.Thread | None = None
        self._session: Session | None = None
        self._canvas: tuple[object, Canvas] | None = None
        self._failed: set[tuple[float, Choices]] = set()
        self._problems = {"formula": "", "fit": ""}
        self._taus = options.quantiles([n / 20 for n in range(1, 20)] if taus is None else taus)
        self._context, self._fit_options = dict(context), dict(fit_options)
        options.refuse_unknown(fit_options, list(FitKeywords.__annotations__))
        self._frame: Any
        if isinstance(model, IVQR) and data is None and weights is None:
            source = design_of(model).source
            self._frame, self._weights = source.data, source.weights
            self._context |= source.encoder.outside_names() if source.encoder else {}
        elif isinstance(model, str) and data is not None:
            self._frame, self._weights = Data(data), weights
        else:
            raise OptionError(
                "Call explore(formula, data), or explore(model) with no data or weights."
            )
        middle = round((self._taus[0] + self._taus[-1]) / 2, 2 if len(self._taus) > 1 else 12)
        start = self._checked_tau(middle if tau is None else tau)

        super().__init__(self._build(model if isinstance(model, str) else model.formula, start))
        self.add_class("ivqr-explorer")
        self.tau = start
        self._link = traitlets.link((self, "tau"), (self._slider, "value"))
        self.observe(self._update, "tau")
        self._formula.observe(lambda change: self._load(change["new"]), "value")
        for control in (self._density, self._size, self._endog):
            control.observe(self._update, "value")
        self._load(model, first=True)

    def __repr__(self) -> str:
        return f"<Explorer at tau = {self.tau:g}. Run it in Jupyter to drag the slider.>"

    @property
    def results(self) -> IVQRResults:
        """The ordinary result at the current tau."""
        if self._session is None:
            raise OptionError(f"The explorer has no model yet. {self._problems['formula']}")
        return self._session.fit(self.tau)[1]

    def wait(self, timeout: float | None = None) -> None:
        """Block until the curves are complete, as a script that saves the widget would want."""
        if worker := self._worker:
            worker.join(timeout)

    def close(self) -> None:
        """Stop the background work, and release the widgets."""
        self._closed = True
        if threading.current_thread() is not self._worker:
            self.wait(5)
        for child in getattr(self, "_parts", ()):
            child.close()
        super().close()

    def _build(self, formula: str | None, tau: float) -> list[widgets.Widget]:
        def sized(width: str) -> dict[str, Any]:
            return {
                "layout": {"width": width, "margin": "2px 14px 2px 0"},
                "style": {"description_width": "initial"},
            }

        self._formula = widgets.Text(
            formula or "",
            description="Formula",
            placeholder="This model was built from arrays.",
            disabled=formula is None,
            continuous_update=False,  # Half-typed code must not run.
            **sized("auto"),
        )
        self._slider = widgets.FloatSlider(
            tau,
            min=self._taus[0],
            max=self._taus[-1],
            step=0.01,
            description="tau",
            **sized("auto"),
        )
        self._slider.layout.flex, self._slider.layout.min_width = "1 1 auto", "260px"
        self._density = widgets.Dropdown(
            options=["window", "kernel", "sparsity"], description="Density", **sized("160px")
        )
        sizes = [("10%", 0.1), ("5%", 0.05), ("1%", 0.01)]
        self._size = widgets.Dropdown(
            options=sizes, value=0.05, description="Significance", **sized("160px")
        )
        self._endog = widgets.Dropdown(description="Endogenous", **sized("200px"))
        self._endog.layout.display = "none"
        self._progress = widgets.IntProgress(
            max=len(self._taus), description="Filling in the curves", **sized("280px")
        )
        self._message, self._table = widgets.HTML(), widgets.HTML(layout={"min_height": "170px"})
        self._headline = widgets.HTML(layout={"flex": "1 1 0", "margin": "6px 2px 0 2px"})
        self._image = widgets.Image(
            format="png", layout={"width": "100%", "margin": "0", "display": "none"}
        )
        controls = [self._slider, self._density, self._size, self._endog]
        rows = [
            widgets.HBox(controls, layout={"flex_flow": "row wrap"}),
            widgets.HBox([self._headline, self._progress], layout={"min_height": "34px"}),
        ]
        style = widgets.HTML(report.STYLE, layout={"display": "none"})
        children = [style, self._formula, rows[0], self._message, rows[1], self._image, self._table]
        self._parts = [*children, *controls, self._headline, self._progress]
        return [*children]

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

    def _choices(self, session: Session) -> Choices:
        names = list(session.design.endog.columns)
        endog = self._endog.value if self._endog.value in names else names[0]
        return Choices(self._density.value, round(1 - self._size.value, 12), endog)

    def _load(self, model: IVQR | str, first: bool = False) -> None:
        """Switch to another model, once it is known to fit."""
        try:
            if isinstance(model, str):
                with warnings.catch_warnings():  # They are shown as notes instead.
                    warnings.simplefilter("ignore", IVQRWarning)
                    model = IVQR.from_formula(
                        model, self._frame, weights=self._weights, context=self._context
                    )
            session = Session(model, self._fit_options)
            if not first:  # The first fit may have to compile, so it is left to the background.
                session.snapshot(self.tau, self._choices(session))
        except IVQRError as error:
            self._complain("formula", str(error))
            self._progress.layout.display = None if self._worker else "none"
            return
        with self._lock:
            self._session, self._failed = session, set()
            self._complain("formula", "")
        names = list(session.design.endog.columns)
        if list(self._endog.options) != names:
            self._endog.unobserve(self._update, "value")
            self._endog.options, self._endog.value = names, names[0]
            self._endog.observe(self._update, "value")
        self._endog.layout.display = None if len(names) > 1 else "none"
        self._start_worker() if first else self._update()

    def _update(self, _: object = None) -> None:
        if session := self._session:
            self._fit_and_draw(session, self.tau, self._choices(session))
            self._start_worker()

    def _fit_and_draw(self, session: Session, tau: float, choices: Choices) -> None:
        try:
            session.snapshot(tau, choices)
            self._draw()
        except Exception as error:  # In a callback or a thread, nobody would see it raised.
            with self._lock:
                if session is self._session:
                    self._failed.add((tau, choices))
                    if (tau, choices) == (self.tau, self._choices(session)):
                        self._complain("fit", f"At tau = {tau:g}: {error}")

    def _complain(self, about: str, message: str) -> None:
        self._problems[about] = message
        self._message.value = "".join(
            report.problem(text) for text in self._problems.values() if text
        )

    def _draw(self) -> None:
        """Show the current tau if it is fitted. Otherwise the last good view stays."""
        with self._lock:
            session = self._session
            if session is None or self._closed:
                return
            choices = self._choices(session)
            now = session.snapshots.get((self.tau, choices))
            if now is None:
                return
            keys = [(tau, choices) for tau in self._taus if (tau, choices) in session.snapshots]
            if self._canvas is None or self._canvas[0] != (session, choices, keys):
                along = [session.snapshots[key] for key in keys] or [now]
                span = (self._taus[0], self._taus[-1])
                self._canvas = (session, choices, keys), Canvas(session, along, span)
            self._image.value = self._canvas[1].png(now)
            self._image.layout.display = None
            self._headline.value, self._table.value = (
                report.headline(now),
                report.table(session, now),
            )
            self._complain("fit", "")

    def _pending(self) -> list[tuple[Session, float, Choices]]:
        """The fits still to do, nearest the slider first."""
        session = self._session
        if session is None or self._closed:
            return []
        choices = self._choices(session)
        return [
            (session, tau, choices)
            for tau in sorted({self.tau, *self._taus}, key=lambda tau: abs(tau - self.tau))
            if (tau, choices) not in session.snapshots and (tau, choices) not in self._failed
        ]

    def _start_worker(self) -> None:
        with self._lock:
            if self._worker is None and self._pending():
                self._progress.layout.display = None
                self._worker = threading.Thread(
                    target=self._fill, name="ivqr-explorer", daemon=True
                )
                self._worker.start()

    def _fill(self) -> None:
        while True:
            with self._lock:
                pending = self._pending()
                self._progress.value = len(self._taus) - len(pending)
                if not pending:
                    self._progress.layout.display, self._worker = "none", None
                    return
            self._fit_and_draw(*pending[0])
