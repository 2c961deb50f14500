"""Inference on a fit that holds however weak its instruments are."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from .. import options
from ..errors import OptionError, listing
from ..estimation.estimate import fitted_problem
from ..estimation.problem import Problem
from ..estimation.search import search
from ..estimation.wald_profile import WaldProfile
from ..inference.reference import critical_value
from ..inference.robust_set import RobustProfile
from .record import Record
from .statistics import wald_test


class RobustSet(NamedTuple):
    """A robust confidence set, and what it was cut from."""

    intervals: list[tuple[float, float]]
    curve: pd.Series
    critical: float


def robust_set(record: Record, level: float) -> RobustSet:
    problem = _problem(record)
    if problem.nendog > 1:
        raise OptionError(
            "With several endogenous regressors the robust set is not a union of intervals. "
            "Test the values that interest you with robust_test()."
        )
    critical = critical_value(level, problem.ninstr, record.clusters)
    wald = RobustProfile(problem, record.tau, record.clusters, record.alpha)
    intervals, points = wald.accepted(critical), wald.profile.points
    index = pd.Index(points.alphas[:, 0], name=record.design.endog_names[0])
    return RobustSet(intervals, pd.Series(points.values, index), critical)


def robust_test(record: Record, value: Any) -> WaldTestStatistic:
    problem, names = _problem(record), record.design.endog_names
    if isinstance(value, dict | pd.Series) and set(value.keys()) >= set(names):
        value = [value[name] for name in names]
    alpha = options.floats(value, "value").ravel()
    if len(alpha) not in (1, len(names)):
        raise OptionError(f"Give one value, or one for each of: {listing(names)}.")
    alpha, clusters = np.resize(alpha, len(names)), record.clusters
    stat = WaldProfile(problem, record.tau, "robust", clusters).evaluate(alpha[None]).values.item()
    null = ", ".join(f"{name} = {each:g}" for name, each in zip(names, alpha, strict=True))
    return wald_test(stat, null, problem.ninstr, clusters, "Weak-instrument-robust Wald test")


def j_test(record: Record) -> WaldTestStatistic:
    problem, clusters, name = record.problem, record.clusters, "Over-identification test"
    if problem.ninstr == problem.nendog:
        return InvalidTestStatistic("It needs more instruments than endogenous columns.", name=name)
    critical_value(0.5, problem.ninstr, clusters)  # Refuses too few clusters.
    stat = float(search(problem, record.tau, "robust", clusters)[0].points.values.min())
    null = "The over-identifying restrictions hold"
    return wald_test(stat, null, problem.ninstr - problem.nendog, clusters, name)


def _problem(record: Record) -> Problem:
    return fitted_problem(record.design.instrumented("robust inference"), record.estimate.settings)
