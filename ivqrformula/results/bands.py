"""Uniform bands and sup tests, for a process and for the explorer."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .. import options
from ..inference.process import JointEstimates
from ..options import Seed
from .statistics import SimulatedTestStatistic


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
