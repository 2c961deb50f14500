"""One model's cached fits, and the numbers that the explorer shows for each quantile."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ..errors import EstimationError, FormulaError
from ..fit_options import plan_fit
from ..inference.density import half_width
from ..inference.process import REPS
from ..model import IVQR, specification_of
from ..notes import USE_ROBUST, Note, weak
from ..results.estimates import ConfidenceSet
from ..results.fit import IVQRResults
from ..results.hypotheses import band_critical_value
from ..results.restrictions import read_combinations
from ..results.state import (
    FitState,
    ProcessState,
    StageState,
    fit_state,
    fit_states,
    least_squares_state,
    missing_stage,
    stage_path,
)
from ..sampling.reference import TestStatistic
from ..tables import names
from ..tables.cells import Number, Style, spelled

_MOST_CURVES = 6  # More would be a tangle, so they become one joint test.
_ALL = "all instruments"
# Other first-stage weights do not change the effect, so they must not clear its warning.
_WEAK_BY_DEFAULT = Note(
    "With the default first-stage weights, the instruments are weak at this quantile.",
    weak.code,
    is_doubt=True,
)


class Choices(NamedTuple):
    """The controls that call for a new first stage."""

    density: str
    width: float  # The window's least half-width; zero for the default.
    column: int  # Of the endogenous regressor.


class Session:
    """A model and its fits. Two threads may ask for the same one; the first to finish is kept."""

    def __init__(
        self, model: IVQR, fit_options: Mapping[str, Any], labels: Mapping[str, str]
    ) -> None:
        self.model, self.fit_options, self.labels = model, fit_options, labels
        self.spec = spec = specification_of(model)
        if labels:
            self.spec = spec = replace(spec, name_in_notes=self.label)
        if not spec.problem.nendog:
            raise FormulaError("The explorer needs instruments. Add a block such as [d ~ z].")
        self._plan = plan_fit(spec, {**fit_options, "progress": False})
        is_tangle = len(spec.instrument_terms) > _MOST_CURVES
        self.terms = {_ALL: spec.instrument_names} if is_tangle else spec.instrument_terms
        self.has_joint_terms = any(len(columns) > 1 for columns in self.terms.values())

        mean = least_squares_state(spec, self._plan)
        self.least_squares = [
            read_point(mean, mean.stage(), endog, self.terms) for endog in spec.endog_names
        ]
        self.points: dict[tuple[float, Choices], Point] = {}
        self.sets: dict[tuple[float, float, int], ConfidenceSet | None] = {}  # Level, column.
        self.who: dict[tuple[float, Choices], pd.DataFrame] = {}  # The means near tau.
        self.bands: dict[tuple[Choices, float], dict[str | None, float]] = {}
        self.marks: dict[tuple[Any, ...], list[dict[str, Any]]] = {}  # The chart's rows.
        self.prepared: dict[float, object] = {}
        self.failures: dict[tuple[Any, ...], str] = {}  # The message, by the key of the job.
        self._fits: dict[float, FitState] = {}
        self._results: dict[float, IVQRResults] = {}

    @property
    def count(self) -> int:
        """It rises whenever there is something new to draw."""
        return len(self.points) + len(self.bands) + len(self.sets) + len(self.failures)

    def label(self, name: str) -> str:
        return names.label(name, self.labels)

    def fit(self, tau: float) -> FitState:
        if tau not in self._fits:
            self._fits.setdefault(tau, fit_states(self.spec, [tau], self._plan)[0])
        return self._fits[tau]

    def results(self, tau: float) -> IVQRResults:
        """As `model.fit(tau)` gives them, so their notes have no labels."""
        if tau not in self._results:
            fit = self.fit(tau)
            if self.labels:
                fitted = fit.cache.require_data().fitted
                fit = fit_state(specification_of(self.model), self._plan, fitted)
            self._results.setdefault(tau, IVQRResults(self.model, fit))
        return self._results[tau]

    def add_point(self, tau: float, choices: Choices) -> None:
        """If only the first stage fails, the point still shows the effect."""
        fit, endog = self.fit(tau), self.spec.endog_names[choices.column]
        try:
            point = read_point(fit, self._stage(fit, choices), endog, self.terms)
        except EstimationError as error:
            point = read_point(fit, missing_stage(fit, choices.density), endog, self.terms)
            point = point._replace(notes=fit.notes, failure=str(error))
        self.points[tau, choices] = point

    def _stage(self, fit: FitState, choices: Choices) -> StageState:
        if choices.density == "window" and choices.width:
            nobs = fit.cache.require_data().fitted.problem.design.effective_nobs
            stage = fit.custom_stage("window", max(choices.width, half_width(fit.tau, nobs)))
        else:
            stage = fit.stage(choices.density)
        if any(stage.rejects_too_often(len(columns)) for columns in self.terms.values()):
            return replace(stage, notes=(*stage.notes, USE_ROBUST))
        return stage

    def prepare(self, tau: float) -> None:
        """Do the costly part of a point that may be wanted soon, without showing it."""
        self.prepared[tau] = self.fit(tau).notes

    def add_set(self, tau: float, level: float, column: int) -> None:
        self.sets[tau, level, column] = self.fit(tau).shown_set(level, column)

    def add_means(self, tau: float, choices: Choices) -> None:
        stage = self.points[tau, choices].stage
        self.who[tau, choices] = stage.details.means_frame(stage.model)

    def add_bands(self, taus: Sequence[float], choices: Choices, level: float) -> None:
        """The uniform bands' critical values: for each term, and under None for the effect."""
        spec, points = self.spec, [self.points[tau, choices] for tau in taus]
        endog, process = spec.endog_names[choices.column], ProcessState.of([p.fit for p in points])
        stages = [point.stage for point in points if not point.failure]
        joint = {None: process.effect_path(read_combinations(f"`{endog}`", spec.all_names))} | {
            term: stage_path(stages, columns, endog) for term, columns in self.terms.items()
        }
        self.bands[choices, level] = {
            name: band_critical_value(each, level, REPS, 0) for name, each in joint.items()
        }


# --------------------------------------------------------------------------------------------------
# The numbers that the explorer shows for one quantile.


class TermResult(NamedTuple):
    """A coefficient, or the joint test of several coefficients, which has no standard error."""

    value: float
    error: float
    pvalue: float
    test: TestStatistic

    def numbers(self, term: object) -> list[Number]:
        """Its cells in a table. Those of one `term` share their decimals."""
        value = Number(self.value, term)
        if math.isnan(self.value):
            value = Number(self.statistic(), role="ratio")
        return [value, Number(self.error, term, role="error"), Number(self.pvalue, role="pvalue")]

    def statistic(self, critical: float | None = None) -> float:
        """The test's F statistic; or the F that a `critical` root of the Wald statistic gives."""
        if math.isnan(self.test.value):
            return math.nan
        return (self.test._replace(value=critical**2) if critical else self.test).per_restriction

    def spell(self, mean: TermResult, *values: float) -> list[str]:
        """Values with the decimals that a table gives this reading beside its 2SLS `mean`."""
        ends = [Number(value, "term", role="end") for value in values]
        cells, _ = spelled([ends, self.numbers("term") + mean.numbers("term")], Style())
        return [cell.data.replace("inf", "∞").replace("-", "−") for cell in cells]


class Point(NamedTuple):
    """Both stages of one endogenous regressor."""

    fit: FitState
    stage: StageState
    notes: tuple[Note, ...]  # Those of the fit, found before the point is shown.
    effect: TermResult
    terms: dict[str, TermResult]
    failure: str = ""  # Why there is no first stage.

    @property
    def tau(self) -> float:
        return self.fit.tau

    @property
    def effect_warnings(self) -> list[Note]:
        return [note for note in self.notes if note.is_doubt]

    @property
    def stage_warnings(self) -> list[Note]:
        return self.fit.stage_warnings(self.stage)

    @property
    def warnings(self) -> list[Note]:
        return list(dict.fromkeys(self.stage_warnings + self.effect_warnings))

    @property
    def remarks(self) -> list[Note]:
        """What was done for the user, and how to read a first stage that has standard errors."""
        notes = [*self.notes, *(self.stage.notes if self.fit.has_std_errors else ())]
        return [note for note in notes if not note.is_doubt]


def read_point(
    fit: FitState, shown: StageState, endog: str, columns: Mapping[str, list[str]]
) -> Point:
    """`columns` are those of each term of the instruments."""
    equation = shown.equations[endog]
    stage, terms = equation.estimates, {}
    for term, own in columns.items():
        value, error, test = math.nan, math.nan, equation.wald_test(own)
        if len(own) == 1:
            at = list(stage.names).index(own[0])
            value, error = stage.values[at], stage.errors[at]
        terms[term] = TermResult(value, error, test.pvalue, test)
    found = fit.estimates
    at = list(found.names).index(endog)
    value, error = found.values[at], found.errors[at]
    test = TestStatistic((value / error) ** 2 if error else math.inf, 1, found.reference)
    effect = TermResult(value, error, test.pvalue, test)
    notes = fit.notes_beside(shown)
    if {note.code for note in fit.notes} - {note.code for note in notes}:
        notes = (*notes, _WEAK_BY_DEFAULT)
    return Point(fit, shown, notes, effect, terms)
