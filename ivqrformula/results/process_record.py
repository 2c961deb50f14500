"""The records of a process, and what spans them: the joint spread, and paths across tau."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar, get_args

import numpy as np

from .. import options
from ..errors import EstimationError, listing
from ..formula.specification import Specification
from ..inference.density import sparsity_weights
from ..inference.distribution import Spread
from ..inference.first_stage import mean_stage
from ..inference.process import JointEstimates, first_stage_process, under_null
from ..notes import unresolved_words
from ..options import DensityName
from ..parallel import in_jobs, in_threads
from .estimates import Snapshot
from .predictions import coefficients
from .record import Record, StageRecord, measured, working
from .restrictions import Linear
from .snapshots import mean_snapshot, named_places

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class ProcessRecord:
    """It is a `ProcessSource`."""

    fits: Sequence[Record]

    @property
    def spec(self) -> Specification:
        return self.fits[0].spec

    @cached_property
    def mean_stage(self) -> StageRecord:
        plan = self.fits[0].plan
        return StageRecord(self.spec, plan, mean_stage(self.spec.problem, plan.sampling))

    @cached_property
    def mean(self) -> Snapshot:
        mean = mean_snapshot(self.spec, self.fits[0].plan.sampling)
        return mean.beside(self.mean_stage.snapshot) if self.spec.endog_names else mean

    @cached_property
    def joint_spread(self) -> Spread:
        process, named = measured(self.fits), coefficients(self.spec)
        rows = np.eye(named.slopes.shape[1])[named_places(named)]
        return process[0].joint_spread(process, rows).take(np.arange(len(process) * len(rows)))

    def each(self, function: Callable[[Record], Result], label: str) -> list[Result]:
        with working(self.fits[0].plan, label, len(self.fits)) as bar:
            return in_threads(function, self.fits, bar.advance)

    def stages(self, density: str) -> list[StageRecord]:
        """The further fits behind sparsity weights are spread over workers."""
        self.fits[0].basics.model.require_instruments("a first stage")
        if options.choice(density, "density", get_args(DensityName)) == "sparsity":
            plan = self.fits[0].plan
            lacking = [fit for fit in self.fits if None not in fit.sparsities]
            tasks = [(record.fit.problem, record.fit.estimate) for record in lacking]
            label = "First stages" if plan.progress else None
            found = in_jobs(sparsity_weights, tasks, plan.n_jobs, label)
            for record, sparsity in zip(lacking, found, strict=True):
                record.sparsities[None] = sparsity
        return self.each(lambda record: record.stage(density), "First stages")

    def effect_path(self, linear: Linear, hypothesis: str = "no_effect") -> JointEstimates:
        process, combination = measured(self.fits), coefficients(self.spec).combined(linear.rows)
        gaps = {each.fit.tau: each.distribution(combination).gaps(combination) for each in process}
        if unknown := [tau for tau, gap in gaps.items() if np.isnan(gap).any()]:
            raise EstimationError(
                f"Censoring leaves {listing(linear.labels)} without an estimate at tau = "
                f"{listing(unknown)}. Leave those quantiles out."
            )
        return under_null(process, combination, linear.constants, hypothesis)

    def stage_path(self, instrument: str, endog: str, density: str) -> JointEstimates:
        return stage_path(self.stages(density), [instrument], endog)


def stage_path(
    records: Sequence[StageRecord], instruments: Sequence[str], endog: str, centred: bool = False
) -> JointEstimates:
    """The instruments' first-stage coefficients, less their mean over tau if `centred`."""
    spec, stages = records[0].spec, [each.stage for each in records if each.stage.is_resolved]
    if not stages:
        raise EstimationError(unresolved_words(records[0].stage.problem))
    positions, column = spec.instrument_positions(instruments), spec.endog_names.index(endog)
    unknown = [
        stage.tau
        for stage in stages
        if stage.regression.exact[column] or np.isnan(stage.params[positions, column]).any()
    ]
    if unknown:
        raise EstimationError(
            f"The rows with weight give {listing(instruments)} no standard error at tau = "
            f"{listing(unknown)}. Leave those quantiles out."
        )
    return first_stage_process(stages, positions, column, centred)
