"""The record of a fit: its model, its options and its numbers, which every result reads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from .. import options
from ..diagnostics.checks import fit_notes
from ..diagnostics.note import Note
from ..diagnostics.sample import unresolved_words
from ..errors import EstimationError, OptionError, listing
from ..estimation.censoring import NO_BOUNDS, fit_within_bounds
from ..fit_plan import FitPlan
from ..formula.combinations import Predictions, coefficients, predictions
from ..formula.restrictions import Linear
from ..formula.specification import Specification
from ..inference import robust
from ..inference.first_stage import FirstStage, local_stage, sparsity_stage
from ..inference.fit import Fit
from ..inference.groups import Combination
from ..inference.robust_set import RobustSet
from ..inference.sparsity import DEFAULT_CAP, Sparsity, sparsity_weights
from ..inference.uncertainty import Measured, Uncertainty, uncertainties
from ..kinds import DensityName
from ..parallel import in_jobs, limited
from ..report.confidence_set import ConfidenceSet
from ..report.snapshot import Estimates


@dataclass(frozen=True, eq=False)
class Record:
    """One fit at one quantile. It keeps whatever was costly to find."""

    spec: Specification
    plan: FitPlan
    uncertainty: Uncertainty
    sparsities: dict[float | None, Sparsity] = field(default_factory=dict)  # By bandwidth.
    _stages: dict[str, FirstStage] = field(default_factory=dict)

    @property
    def fit(self) -> Fit:
        return self.uncertainty.fit

    @property
    def tau(self) -> float:
        return self.fit.tau

    @cached_property
    def coefficients(self) -> Combination:
        return coefficients(self.spec)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        with self.threads():
            return (*self.spec.notes, *fit_notes(self.uncertainty, self.spec.labels))

    def threads(self) -> AbstractContextManager[None]:
        """Work in this block uses no more threads than the fit was allowed."""
        return limited(single_threaded=self.plan.n_jobs == 1)

    def estimates(self, combination: Combination, names: Sequence[object]) -> Estimates:
        values = self.uncertainty.values(combination)
        errors = self.uncertainty.errors(combination)
        return Estimates(names, values, errors, self.fit.sampling.law)

    def combined(self, linear: Linear) -> Estimates:
        found = self.estimates(self.coefficients.combined(linear.rows), linear.labels)
        return found._replace(values=found.values + linear.constants)

    def predicted(self, rows: Predictions, level: float | None) -> pd.DataFrame:
        """The column `predictions`, and with a `level`, its `lower` and `upper` bounds."""
        if level is None:
            frame = pd.DataFrame({"predictions": self.uncertainty.values(rows.combination)})
        else:
            frame = self.estimates(rows.combination, range(rows.kept.sum())).frame(level)
            frame = frame[["estimate", "lower", "upper"]].rename(
                columns={"estimate": "predictions"}
            )
        return frame.apply(lambda column: rows.bounds.clipped(column.to_numpy()))

    def residuals(self) -> np.ndarray:
        """The outcome less its fitted quantile, which for a censored one stops at the bound."""
        spec = self.spec
        if spec.bounds is NO_BOUNDS:
            return self.fit.estimate.residuals(spec.problem)
        fitted = self.predicted(predictions(spec, None, None, None), None)["predictions"]
        return spec.problem.outcome - fitted.to_numpy()

    def robust_curve(self, choice: robust.SetChoice) -> RobustSet:
        if self.spec.instrumented("robust inference").nendog > 1 and choice.statistic != "score":
            raise OptionError(
                "With several endogenous regressors, the set for one of them needs "
                "statistic='score'. robust_test() takes any statistic, for all of them at once."
            )
        measured([self])
        with self.threads():
            return robust.robust_set(self.fit, choice)

    def robust_set(self, choice: robust.SetChoice) -> ConfidenceSet:
        intervals = list(self.robust_curve(choice).intervals)
        others = [name for at, name in enumerate(self.spec.endog_names) if at != choice.column]
        state = "holds however weakly the instruments identify"
        if not choice.projected:
            state = "assumes that the instruments strongly identify"
        assumption = f"It {state} the effect of {listing(others)}." if others else ""
        return ConfidenceSet(intervals, choice.level, choice.statistic, assumption)

    def shown_set(self, level: float = 0.95, column: int = 0) -> ConfidenceSet | None:
        """The robust set that summaries and figures show, if the fit has one."""
        if not robust.has_robust_set(self.fit):
            return None
        return self.robust_set(robust.shown_choice(self.fit, level, column))

    def first_stage(
        self, density: str, bandwidth: float | None, cap: float | None, adjust: bool
    ) -> FirstStage:
        if density != "sparsity":
            return local_stage(self.fit, density, bandwidth, adjust)
        if bandwidth not in self.sparsities:
            with self.threads():
                found = sparsity_weights(self.fit.problem, self.fit.estimate, bandwidth)
            self.sparsities[bandwidth] = found
        return sparsity_stage(self.fit, self.sparsities[bandwidth], cap, adjust)

    def default_stage(self, density: str) -> FirstStage:
        if density not in self._stages:
            self._stages[density] = self.first_stage(density, None, DEFAULT_CAP, adjust=True)
        return self._stages[density]


def fit_records(spec: Specification, taus: Sequence[float], plan: FitPlan) -> list[Record]:
    """Estimate the model at each quantile."""
    label = "Quantiles" if plan.progress and len(taus) > 1 else None
    tasks = [(plan.estimator, spec.problem, spec.bounds, tau) for tau in taus]
    fits = [
        Fit(selection.problem(spec.problem), estimate, plan.sampling, plan.density, selection)
        for estimate, selection in in_jobs(fit_within_bounds, tasks, plan.n_jobs, label)
    ]
    return [Record(spec, plan, each) for each in uncertainties(fits, plan.measurement)]


def default_stages(records: Sequence[Record], density: str) -> list[FirstStage]:
    """Each fit's first stage. The further fits behind sparsity weights are spread over workers."""
    records[0].spec.instrumented("a first stage")
    plan = records[0].plan
    if options.choice(density, "density", get_args(DensityName)) == "sparsity":
        lacking = [record for record in records if None not in record.sparsities]
        tasks = [(record.fit.problem, record.fit.estimate) for record in lacking]
        label = "First stages" if plan.progress else None
        for record, found in zip(
            lacking, in_jobs(sparsity_weights, tasks, plan.n_jobs, label), strict=True
        ):
            record.sparsities[None] = found
    return [record.default_stage(density) for record in records]


def measured(records: Sequence[Record]) -> list[Measured]:
    """Of the fits that have errors, which are the ones that bands and tests speak of."""
    found = [each.uncertainty for each in records if isinstance(each.uncertainty, Measured)]
    if not found:
        raise EstimationError(unresolved_words(records[0].fit.problem))
    return found
