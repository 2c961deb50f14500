"""The explorer's fits of one model, cached."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ..diagnostics.first_stage import USE_ROBUST
from ..errors import FormulaError
from ..fit_plan import plan_fit
from ..formula.restrictions import read_combinations
from ..inference.first_stage import mean_stage
from ..inference.uniform import REPS
from ..inference.window import half_width
from ..model import IVQR, specification_of
from ..report.confidence_set import ConfidenceSet
from ..report.sources import shown_set
from ..results.bands import band_reach
from ..results.fit import IVQRResults
from ..results.process_record import ProcessRecord, stage_path
from ..results.record import Record, StageRecord, fit_records
from ..results.snapshots import mean_snapshot
from .point import Point, read_point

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

        sampling = self._plan.sampling
        stage = StageRecord(spec, self._plan, mean_stage(spec.problem, sampling))
        mean = mean_snapshot(spec, sampling).beside(stage.snapshot)
        self.least_squares = [read_point(mean, endog, self.terms) for endog in spec.endog_names]
        self.points: dict[tuple[float, Choices], Point] = {}
        self.sets: dict[tuple[float, float, int], ConfidenceSet | None] = {}  # Level, column.
        self.who: dict[tuple[float, Choices], pd.DataFrame] = {}  # The means near tau.
        self.bands: dict[tuple[Choices, float], dict[str | None, float]] = {}
        self.marks: dict[tuple[Any, ...], list[dict[str, Any]]] = {}  # The chart's rows.
        self._stages: dict[tuple[float, Choices], StageRecord] = {}
        self._records: dict[float, Record] = {}
        self._results: dict[float, IVQRResults] = {}

    def record(self, tau: float) -> Record:
        if tau not in self._records:
            self._records.setdefault(tau, fit_records(self.spec, [tau], self._plan)[0])
        return self._records[tau]

    def results(self, tau: float) -> IVQRResults:
        if tau not in self._results:
            self._results.setdefault(tau, IVQRResults(self.model, self.record(tau)))
        return self._results[tau]

    def add_point(self, tau: float, choices: Choices) -> None:
        spec, record = self.spec, self.record(tau)
        if choices.density == "window" and choices.width:
            width = max(choices.width, half_width(tau, record.fit.problem.design.effective_nobs))
            stage = record.first_stage("window", width, None, adjust=True)
        else:
            stage = record.stage(choices.density)
        first, endog = stage.snapshot, spec.endog_names[choices.column]
        if any(first.rejects_too_often(len(names)) for names in self.terms.values()):
            first = replace(first, notes=(*first.notes, USE_ROBUST))
        self._stages[tau, choices] = stage
        self.points[tau, choices] = read_point(record.snapshot.beside(first), endog, self.terms)

    def add_set(self, tau: float, level: float, column: int) -> None:
        self.sets[tau, level, column] = shown_set(self.record(tau), level, column)

    def add_means(self, tau: float, choices: Choices) -> None:
        stage = self._stages[tau, choices]
        self.who[tau, choices] = stage.details.means_frame(stage.snapshot.model)

    def add_bands(self, taus: Sequence[float], choices: Choices, level: float) -> None:
        """The uniform bands' critical values: for each term, and under None for the effect."""
        spec, stages = self.spec, [self._stages[tau, choices] for tau in taus]
        endog = spec.endog_names[choices.column]
        process = ProcessRecord(list(map(self.record, taus)))
        joint = {None: process.effect_path(read_combinations(f"`{endog}`", spec.all_names))} | {
            term: stage_path(stages, names, endog)
            for term, names in self.terms.items()
            if not self.shows_tests
        }
        self.bands[choices, level] = {
            name: band_reach(each, level, REPS, 0) for name, each in joint.items()
        }
