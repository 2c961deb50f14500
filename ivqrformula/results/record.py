"""The record of a fit: its model, its options and its numbers, which a live result reads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import EstimationError
from ..estimation.censoring import fit_within_bounds
from ..estimation.inverse import SearchedEstimate
from ..fit_options import FitPlan
from ..formula.specification import Specification
from ..inference.density import DEFAULT_CAP, Sparsity, sparsity_weights
from ..inference.first_stage import (
    FirstStage,
    default_stage,
    first_stage_if_any,
    local_stage,
    sparsity_stage,
)
from ..inference.fit import Fit, Measured, Uncertainty, uncertainties
from ..inference.robust_sets import RobustSet, SetChoice, robust_set
from ..notes import fit_notes, sample_notes, unresolved_words
from ..parallel import Progress, in_jobs, limited, showing_progress
from ..sampling.reference import TestStatistic
from .estimates import Estimates, Objective, Snapshot, StageDetails, StageSnapshot
from .linearmodels_adapter import cluster_config
from .predictions import Predictions, predictions
from .snapshots import basic_snapshot, stage_details, stage_snapshot


@dataclass(frozen=True, eq=False)
class StageRecord:
    """A first stage with its data. It is a `StageSource`."""

    spec: Specification
    plan: FitPlan
    stage: FirstStage

    @cached_property
    def snapshot(self) -> StageSnapshot:
        return stage_snapshot(self.spec, self.stage)

    @cached_property
    def details(self) -> StageDetails:
        return stage_details(self.spec, self.stage)

    def robust_test(self, instruments: Sequence[str], endog: str) -> TestStatistic:
        positions = self.spec.instrument_positions(instruments)
        with working(self.plan, "Robust test"):
            return self.stage.robust_test(positions, self.spec.endog_names.index(endog))


@dataclass(frozen=True, eq=False)
class Record:
    """One fit at one quantile, with its data. It is a `FitSource`, and keeps what was costly."""

    spec: Specification
    plan: FitPlan
    uncertainty: Uncertainty
    sparsities: dict[float | None, Sparsity] = field(default_factory=dict)  # By bandwidth.
    _stages: dict[str, StageRecord] = field(default_factory=dict)

    @property
    def fit(self) -> Fit:
        return self.uncertainty.fit

    @cached_property
    def basics(self) -> Snapshot:
        with working(self.plan, "Standard errors"):
            return basic_snapshot(self.spec, self.uncertainty, self.plan.cov_type)

    @cached_property
    def sample_snapshot(self) -> Snapshot:
        return replace(self.basics, notes=tuple(sample_notes(self.uncertainty, self.spec.labels)))

    @cached_property
    def snapshot(self) -> Snapshot:
        with working(self.plan, "Checks"):
            notes = fit_notes(self.uncertainty, self.spec.labels)
            stage = first_stage_if_any(self.fit)
        every = (*self.spec.notes, *self.sample_snapshot.notes, *notes)
        return replace(self.basics, notes=every, strength=stage.f_statistic if stage else np.nan)

    @property
    def cov_config(self) -> dict[str, Any]:
        return self.uncertainty.cov_config | cluster_config(self.fit.whole_sampling)

    @property
    def objective(self) -> Objective | None:
        estimate = self.fit.estimate.uncorrected
        if not isinstance(estimate, SearchedEstimate):
            return None
        points = estimate.trace.points
        return Objective(points.alphas, points.values, estimate.estimator.grid is not None)

    def robust_curve(self, choice: SetChoice) -> RobustSet:
        with working(self.plan, "Robust set"):
            return robust_set(self.fit, choice)

    def stage(self, density: str = "window") -> StageRecord:
        if density not in self._stages:
            self._stages[density] = self.first_stage(density, None, DEFAULT_CAP, adjust=True)
        return self._stages[density]

    def first_stage(
        self, density: str, bandwidth: float | None, cap: float | None, adjust: bool
    ) -> StageRecord:
        if density != "sparsity":
            with working(self.plan, "First stage"):
                if (density, bandwidth, adjust) == ("window", None, True):
                    stage = default_stage(self.fit)
                else:
                    stage = local_stage(self.fit, density, bandwidth, adjust)
            return StageRecord(self.spec, self.plan, stage)
        if bandwidth not in self.sparsities:
            with working(self.plan, "First stage"):
                found = sparsity_weights(self.fit.problem, self.fit.estimate, bandwidth)
            self.sparsities[bandwidth] = found
        stage = sparsity_stage(self.fit, self.sparsities[bandwidth], cap, adjust)
        return StageRecord(self.spec, self.plan, stage)

    def predicted(self, rows: Predictions, level: float | None) -> pd.DataFrame:
        """The column `predictions`, and with a `level`, its `lower` and `upper` bounds."""
        distribution = self.uncertainty.distribution(rows.combination)
        columns = {"predictions": distribution.values(rows.combination)}
        if level is not None:
            values, errors = columns["predictions"], distribution.errors(rows.combination)
            frame = Estimates(
                range(len(values)), values, errors, self.fit.sampling.reference
            ).frame(level)
            columns |= {end: frame[end].to_numpy() for end in ("lower", "upper")}
        return pd.DataFrame({name: rows.bounds.clipped(each) for name, each in columns.items()})

    def residuals(self) -> np.ndarray:
        """The outcome less its fitted quantile, which for a censored one stops at the bound."""
        spec = self.spec
        if not spec.bounds.exist:
            return self.fit.estimate.residuals(spec.problem)
        fitted = self.predicted(predictions(spec, None, None, None), None)["predictions"]
        return spec.problem.outcome - fitted.to_numpy()


@contextmanager
def working(plan: FitPlan, label: str, total: int | None = None) -> Iterator[Progress]:
    """Work in this block uses the threads that the fit was allowed, and shows its progress."""
    shown = label if plan.progress else None
    with limited(single_threaded=plan.n_jobs == 1), showing_progress(shown, total) as bar:
        yield bar


def fit_records(spec: Specification, taus: Sequence[float], plan: FitPlan) -> list[Record]:
    """Estimate the model at each quantile."""
    label = ("Quantiles" if len(taus) > 1 else "Fitting") if plan.progress else None
    tasks = [(plan.estimator, spec.problem, spec.bounds, tau) for tau in taus]
    fits = [
        Fit(selection.problem(spec.problem), estimate, plan.sampling, plan.density, selection)
        for estimate, selection in in_jobs(fit_within_bounds, tasks, plan.n_jobs, label)
    ]
    return [Record(spec, plan, each) for each in uncertainties(fits, plan.measurement)]


def measured(records: Sequence[Record]) -> list[Measured]:
    """Of the fits that have errors, which are the ones that bands and tests speak of."""
    found = [each.uncertainty for each in records if isinstance(each.uncertainty, Measured)]
    if not found:
        raise EstimationError(unresolved_words(records[0].fit.problem))
    return found
