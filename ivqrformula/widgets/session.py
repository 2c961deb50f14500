"""The explorer's fits of one model, cached, and the numbers it shows of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import EstimationError, FormulaError
from ..fit_options import FitOptions
from ..inference.reference import critical_value, single_pvalues
from ..inference.window import half_width
from ..model import IVQR, specification_of
from ..results import notes, stage_notes
from ..results.confidence_set import ConfidenceSet
from ..results.fit import IVQRResults
from ..results.fit_summary import absorbed_lines
from ..results.paths import REPS, first_stage_path, parameter_path
from ..results.record import Record, fit_records
from ..results.resolution import unresolved
from ..results.restrictions import read_combinations
from ..results.robust import robust_set
from ..results.stage import Stage, default_stages, instrument_positions, local_stage, mean_stage
from ..results.tidy import mean_second_stage

_MOST_CURVES = 6  # More would be a tangle, so they become one joint test.
_ALL = "all instruments"


class Choices(NamedTuple):
    """The controls that call for a new first stage."""

    density: str
    width: float  # The window's least half-width; zero for the default.
    column: int  # Of the endogenous regressor.


class Reading(NamedTuple):
    """A coefficient; or for several columns their joint test, which has no error."""

    value: float
    error: float
    pvalue: float
    test: float  # The test statistic per restriction.


class Point(NamedTuple):
    """What is shown of one quantile."""

    tau: float
    terms: dict[str, Reading]
    effect: Reading
    stage: Stage
    effect_doubts: list[str]
    stage_doubts: list[str]
    remarks: list[str]


class Session:
    """A model and its fits. Two threads may ask for the same one; the first to finish is kept."""

    def __init__(self, model: IVQR, fit_options: Mapping[str, Any]) -> None:
        self.model, self.design = model, specification_of(model)
        design = self.design
        if not design.problem.nendog:
            raise FormulaError("The explorer needs instruments. Add a block such as [d ~ z].")
        self._options = FitOptions.from_keywords({**fit_options, "progress": False})
        self.clusters = design.cluster_codes(self._options.clusters)
        names = list(design.instrument_terms)
        self.terms = {name: instrument_positions(design, name) for name in names}
        if len(names) > _MOST_CURVES:
            self.terms = {_ALL: instrument_positions(design, None)}
        self.shows_tests = any(len(positions) > 1 for positions in self.terms.values())

        stage, second = mean_stage(design, self.clusters), mean_second_stage(design, self.clusters)
        self.means = [
            (self._readings(stage, column), Reading._make([*second.loc[name].iloc[:3], np.nan]))
            for column, name in enumerate(design.endog_names)
        ]
        self.points: dict[tuple[float, Choices], Point] = {}
        self.sets: dict[tuple[float, float], ConfidenceSet] = {}
        self.bands: dict[tuple[Choices, float], dict[str | None, float]] = {}
        self._records: dict[float, Record] = {}
        self._results: dict[float, IVQRResults] = {}
        self._doubts: dict[float, list[str]] = {}

    def record(self, tau: float) -> Record:
        if tau not in self._records:
            self._records.setdefault(tau, fit_records(self.design, [tau], self._options)[0])
        return self._records[tau]

    def results(self, tau: float) -> IVQRResults:
        if tau not in self._results:
            self._results.setdefault(tau, IVQRResults(self.model, self.record(tau)))
        return self._results[tau]

    def add_point(self, tau: float, choices: Choices) -> None:
        record, (density, width, column) = self.record(tau), choices
        if density == "window" and width:
            stage = local_stage(record, density, max(width, half_width(tau, record.problem.nobs)))
        else:
            stage = default_stages([record], density)[0]
        if tau not in self._doubts:
            self._doubts[tau] = notes.doubts(record)
        at = self.design.exog.shape[1] + column
        effect = _coefficient(record.params[at], record.cov[at, at], record.clusters)
        stage_doubts = notes.data_cautions(record) + stage_notes.first_stage_notes(stage)
        lacking = any(stage.lacks_instruments(len(each)) for each in self.terms.values())
        if density == "sparsity" and lacking:
            stage_doubts.append(stage_notes.USE_ROBUST)
        remarks = [
            *absorbed_lines(self.design),
            *self.design.notes,
            *notes.remarks(record),
            *stage_notes.reading_guide(stage),
        ]
        terms = self._readings(stage, column)
        self.points[tau, choices] = Point(
            tau, terms, effect, stage, self._doubts[tau], stage_doubts, remarks
        )

    def add_set(self, tau: float, level: float) -> None:
        self.sets[tau, level] = ConfidenceSet(robust_set(self.record(tau), level).intervals, level)

    def add_bands(self, taus: Sequence[float], choices: Choices, level: float) -> None:
        """The uniform bands' critical values: for each term, and under None for the effect."""
        names, column = self.design.all_names, choices.column
        taus = [tau for tau in taus if self.design.problem.resolves(tau)]
        if not taus:
            raise EstimationError(unresolved(self.design))
        effect = read_combinations(self.design.endog_names[column], names)
        paths = {None: parameter_path([self.record(tau) for tau in taus], effect)} | {
            name: first_stage_path(
                [self.points[tau, choices].stage for tau in taus], positions, column
            )
            for name, positions in self.terms.items()
            if not self.shows_tests
        }
        self.bands[choices, level] = {
            name: path.critical(level, REPS, 0) for name, path in paths.items()
        }

    def critical(self, level: float, stage: Stage | None = None) -> float:
        """How many standard errors a pointwise interval reaches: the effect's, or that stage's."""
        clusters = self.clusters if stage is None else stage.reference_clusters
        return float(np.sqrt(critical_value(level, 1, clusters)))

    def _readings(self, stage: Stage, column: int) -> dict[str, Reading]:
        readings = {}
        for name, positions in self.terms.items():
            reading, at = Reading(np.nan, np.nan, np.nan, np.nan), positions[0]
            if len(positions) == 1:
                variance = stage.covs[column][at, at]
                reading = _coefficient(stage.params[at, column], variance, stage.reference_clusters)
            is_robust = stage.rests_on_robust(len(positions))
            if is_robust or len(positions) > 1:
                try:
                    test = (stage.robust_test if is_robust else stage.wald_test)(positions, column)
                    reading = reading._replace(
                        pvalue=test.pval, test=test.stat / (1 if test.df_denom else test.df)
                    )
                except EstimationError:  # More columns than clusters.
                    reading = reading._replace(pvalue=np.nan, test=np.nan)
            readings[name] = reading
        return readings


def _coefficient(value: float, variance: float, clusters: np.ndarray | None) -> Reading:
    square = value**2 / variance if variance > 0 else np.nan
    return Reading(value, np.sqrt(variance), single_pvalues(square, clusters), square)
