"""What uniform bands and sup tests are made from, for a process and for the explorer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import options
from ..diagnostics.sample import unresolved_words
from ..errors import EstimationError, listing
from ..formula.restrictions import Linear
from ..formula.specification import Specification
from ..inference.first_stage import FirstStage
from ..inference.process import first_stage_process, under_null
from ..inference.uniform import JointEstimates
from ..kinds import Seed
from .record import Record, measured
from .statistics import SimulatedTestStatistic


def joint_effects(
    records: Sequence[Record], linear: Linear, hypothesis: str = "no_effect"
) -> JointEstimates:
    combination = records[0].coefficients.combined(linear.rows)
    process = measured(records)
    if unknown := [each.fit.tau for each in process if np.isnan(each.gaps(combination)).any()]:
        raise EstimationError(
            f"Censoring leaves {listing(linear.labels)} without an estimate at tau = "
            f"{listing(unknown)}. Leave those quantiles out."
        )
    return under_null(process, combination, linear.constants, hypothesis)


def joint_first_stages(
    spec: Specification,
    stages: Sequence[FirstStage],
    positions: np.ndarray,
    column: int,
    centred: bool = False,
) -> JointEstimates:
    if not any(stage.is_resolved for stage in stages):
        raise EstimationError(unresolved_words(stages[0].problem))
    stages = [stage for stage in stages if stage.is_resolved]
    unknown = [
        stage.tau
        for stage in stages
        if stage.regression.exact[column] or np.isnan(stage.params[positions, column]).any()
    ]
    if unknown:
        raise EstimationError(
            f"The rows with weight give {listing(spec.instruments_at(positions))} no standard "
            f"error at tau = {listing(unknown)}. Leave those quantiles out."
        )
    return first_stage_process(stages, positions, column, centred)


def band_reach(joint: JointEstimates, level: float, reps: int, seed: Seed) -> float:
    """How many standard errors a uniform band reaches."""
    return float(np.quantile(_draws(joint, reps, seed), options.fraction(level, "level")))


def band(
    joint: JointEstimates, level: float, reps: int, seed: Seed, index: pd.Index
) -> pd.DataFrame:
    margin = band_reach(joint, level, reps, seed) * np.sqrt(np.diag(joint.cov))
    return pd.DataFrame({"lower": joint.values - margin, "upper": joint.values + margin}, index)


def sup_test(
    joint: JointEstimates, reps: int, seed: Seed, null: str, title: str, one_sided: bool = False
) -> SimulatedTestStatistic:
    stat = joint.largest_t(one_sided)
    return SimulatedTestStatistic(stat, _draws(joint, reps, seed, one_sided), null, title)


def _draws(joint: JointEstimates, reps: int, seed: Seed, one_sided: bool = False) -> np.ndarray:
    return joint.null_draws(options.count(reps, "reps", 19), options.seed_sequence(seed), one_sided)
