"""The explorer's cached fits, and what its controls ask to see of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..errors import FormulaError
from ..fit_options import plan_fit
from ..inference.density import half_width
from ..inference.process import REPS
from ..model import IVQR, specification_of
from ..notes import USE_ROBUST, Note
from ..results.estimates import ConfidenceSet, Estimates
from ..results.fit import IVQRResults
from ..results.hypotheses import band_critical_value
from ..results.restrictions import read_combinations
from ..results.state import (
    FitState,
    ProcessState,
    StageState,
    fit_states,
    least_squares_state,
    stage_path,
)
from ..results.summaries import absorbed_lines
from ..sampling.reference import TestStatistic
from ..tables.cells import Number, Style, spelled

_MOST_CURVES = 6  # More would be a tangle, so they become one joint test.
_ALL = "all instruments"


class Choices(NamedTuple):
    """The controls that call for a new first stage."""

    density: str
    width: float  # The window's least half-width; zero for the default.
    column: int  # Of the endogenous regressor.


class Session:
    """A model and its fits. Two threads may ask for the same one; the first to finish is kept."""

    def __init__(self, model: IVQR, fit_options: Mapping[str, Any]) -> None:
        self.model = model
        self.spec = spec = specification_of(model)
        if not spec.problem.nendog:
            raise FormulaError("The explorer needs instruments. Add a block such as [d ~ z].")
        self._plan = plan_fit(spec, {**fit_options, "progress": False})
        is_tangle = len(spec.instrument_terms) > _MOST_CURVES
        self.terms = {_ALL: spec.instrument_names} if is_tangle else spec.instrument_terms
        self.shows_tests = any(len(names) > 1 for names in self.terms.values())

        mean = least_squares_state(spec, self._plan)
        self.least_squares = [
            read_point(mean, mean.stage(), endog, self.terms) for endog in spec.endog_names
        ]
        self.points: dict[tuple[float, Choices], Point] = {}
        self.sets: dict[tuple[float, float, int], ConfidenceSet | None] = {}  # Level, column.
        self.who: dict[tuple[float, Choices], pd.DataFrame] = {}  # The means near tau.
        self.bands: dict[tuple[Choices, float], dict[str | None, float]] = {}
        self.marks: dict[tuple[Any, ...], list[dict[str, Any]]] = {}  # The chart's rows.
        self._stages: dict[tuple[float, Choices], StageState] = {}
        self._fits: dict[float, FitState] = {}
        self._results: dict[float, IVQRResults] = {}

    def fit(self, tau: float) -> FitState:
        if tau not in self._fits:
            self._fits.setdefault(tau, fit_states(self.spec, [tau], self._plan)[0])
        return self._fits[tau]

    def results(self, tau: float) -> IVQRResults:
        if tau not in self._results:
            self._results.setdefault(tau, IVQRResults(self.model, self.fit(tau)))
        return self._results[tau]

    def add_point(self, tau: float, choices: Choices) -> None:
        fit = self.fit(tau)
        if choices.density == "window" and choices.width:
            nobs = fit.cache.require_data().fitted.problem.design.effective_nobs
            stage = fit.custom_stage("window", max(choices.width, half_width(tau, nobs)))
        else:
            stage = fit.stage(choices.density)
        if any(stage.rejects_too_often(len(names)) for names in self.terms.values()):
            stage = replace(stage, notes=(*stage.notes, USE_ROBUST))
        self._stages[tau, choices] = stage
        endog = self.spec.endog_names[choices.column]
        self.points[tau, choices] = read_point(fit, stage, endog, self.terms)

    def add_set(self, tau: float, level: float, column: int) -> None:
        self.sets[tau, level, column] = self.fit(tau).shown_set(level, column)

    def add_means(self, tau: float, choices: Choices) -> None:
        stage = self._stages[tau, choices]
        self.who[tau, choices] = stage.details.means_frame(stage.model)

    def add_bands(self, taus: Sequence[float], choices: Choices, level: float) -> None:
        """The uniform bands' critical values: for each term, and under None for the effect."""
        spec, stages = self.spec, [self._stages[tau, choices] for tau in taus]
        endog = spec.endog_names[choices.column]
        process = ProcessState.of(list(map(self.fit, taus)))
        joint = {None: process.effect_path(read_combinations(f"`{endog}`", spec.all_names))} | {
            term: stage_path(stages, names, endog)
            for term, names in self.terms.items()
            if not self.shows_tests
        }
        self.bands[choices, level] = {
            name: band_critical_value(each, level, REPS, 0) for name, each in joint.items()
        }


# --------------------------------------------------------------------------------------------------
# What the controls ask to see of a session, and the fits that are still lacking for it.

Band = Literal["Wald", "uniform", "robust"]
_PAINT = 0.1  # Seconds that the browser needs to draw a new fit.


class Job(NamedTuple):
    key: tuple[Any, ...]
    run: Callable[[], None]
    is_urgent: bool = False
    delay: float = 0.0  # Seconds to leave the cores to the browser first.

    @property
    def is_fit(self) -> bool:
        return self.key[1] == Session.add_point.__name__


class View(NamedTuple):
    """A session under the current settings of the controls."""

    session: Session
    taus: list[float]  # Where the curves pass.
    tau: float
    choices: Choices
    level: float
    band: Band
    with_sparsity: bool

    @property
    def endog(self) -> str:
        return self.session.spec.endog_names[self.choices.column]

    @property
    def effect_title(self) -> str:
        is_unconditional = self.session.spec.is_unconditional
        return f"{'Unconditional effect' if is_unconditional else 'Effect'} of {self.endog}"

    @property
    def mean(self) -> Point:
        """2SLS."""
        return self.session.least_squares[self.choices.column]

    @property
    def uniform_critical_values(self) -> dict[str | None, float]:
        """Empty unless the uniform bands are wanted and ready."""
        is_wanted = self.band == "uniform"
        return self.session.bands.get((self.choices, self.level), {}) if is_wanted else {}

    def robust_set(self, tau: float) -> ConfidenceSet | None:
        return self.session.sets.get((tau, self.level, self.choices.column))

    @property
    def sparsity(self) -> Choices | None:
        """The choices behind the extra curve, if one is shown."""
        is_extra = self.with_sparsity and self.choices.density != "sparsity"
        return Choices("sparsity", 0.0, self.choices.column) if is_extra else None

    def points(self, choices: Choices | None = None) -> list[Point]:
        """Every quantile fitted so far, in order."""
        found = list(self.session.points.items())  # A copy, since the worker may be adding one.
        return sorted(
            (each for (_, key), each in found if key == (choices or self.choices)),
            key=lambda each: each.tau,
        )

    def nearest(self) -> Point | None:
        return min(self.points(), key=lambda point: abs(point.tau - self.tau), default=None)

    def jobs(self) -> Iterator[Job]:
        """What is lacking, most wanted first."""
        session, tau, choices = self.session, self.tau, self.choices
        outward = sorted(self.taus, key=lambda each: abs(each - tau))
        if (tau, choices) not in session.points:
            yield self._job(session.add_point, tau, choices)._replace(is_urgent=True)
        for job in self.extras([tau]):
            yield job._replace(delay=0.0 if (tau, choices) in session.who else _PAINT)
        for each in outward:
            if each != tau and (each, choices) not in session.points:
                yield self._job(session.add_point, each, choices)
        if self.band == "robust":
            yield from self.extras(outward)
        is_complete = all((each, choices) in session.points for each in self.taus)
        if self.band == "uniform" and is_complete and not self.uniform_critical_values:
            yield self._job(session.add_bands, tuple(self.taus), choices, self.level)
        for each in outward if self.sparsity else ():
            if (each, self.sparsity) not in session.points:
                yield self._job(session.add_point, each, self.sparsity)

    def extras(self, taus: list[float]) -> Iterator[Job]:
        """The means and the weak-IV-robust intervals that these quantiles lack, once fitted."""
        session, choices = self.session, self.choices
        for tau in taus:
            if (tau, choices) not in session.points:
                continue
            if (tau, choices) not in session.who:
                yield self._job(session.add_means, tau, choices)
            if (tau, self.level, choices.column) not in session.sets:
                yield self._job(session.add_set, tau, self.level, choices.column)

    def _job(self, method: Callable[..., None], *arguments: Any) -> Job:
        return Job((self.session, method.__name__, *arguments), partial(method, *arguments))


# --------------------------------------------------------------------------------------------------
# The numbers that the explorer shows for one quantile.


class TermResult(NamedTuple):
    """A coefficient, or the joint test of several coefficients, which has no standard error."""

    value: float
    error: float
    pvalue: float
    test: TestStatistic | None = None

    def numbers(self, term: object) -> list[Number]:
        """Its cells in a table. Those of one `term` share their decimals."""
        value = Number(self.value, term)
        if self.test and math.isnan(self.value):
            value = Number(self.statistic(), role="ratio")
        return [value, Number(self.error, term, role="error"), Number(self.pvalue, role="pvalue")]

    def statistic(self, level: float | None = None) -> float:
        """The test's statistic over its degrees of freedom; or at a `level`, its critical value."""
        if self.test is None or math.isnan(self.test.value):
            return math.nan
        return (self.test.at_critical_value(level) if level else self.test).per_restriction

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

    @property
    def tau(self) -> float:
        return self.fit.tau

    @property
    def stage_estimates(self) -> Estimates:
        return next(iter(self.stage.equations.values())).estimates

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
    def remarks(self) -> list[str]:
        """What was done for the user, and how to read the first stage."""
        notes: list[Note] = [*self.notes, *self.stage.notes]
        return absorbed_lines(self.fit.model) + [note for note in notes if not note.is_doubt]


def read_point(
    fit: FitState, shown: StageState, endog: str, columns: dict[str, list[str]]
) -> Point:
    """`columns` are those of each term of the instruments."""
    equation = shown.equations[endog]
    stage, terms = equation.estimates, {}
    for term, names in columns.items():
        value, error, test = math.nan, math.nan, equation.wald_test(names)
        if len(names) == 1:
            at = list(stage.names).index(names[0])
            value, error = stage.values[at], stage.errors[at]
        terms[term] = TermResult(value, error, test.pvalue, test)
    effect = TermResult(*fit.estimates.frame().loc[endog].iloc[:3])
    return Point(fit, shown, fit.notes_beside(shown), effect, terms)
