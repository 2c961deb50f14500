"""Inference on a fit that holds however weak its instruments are."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from .. import options
from ..errors import EstimationError, OptionError, listing
from ..estimation.estimate import fitted_problem
from ..estimation.problem import Problem
from ..estimation.wald_profile import WaldProfile
from ..inference.reference import critical_value, spare_clusters
from ..inference.robust_set import lowest_statistic, robust_curve
from ..inference.score import ScoreProfile
from ..kinds import Statistic
from .record import Record
from .resolution import unresolved
from .statistics import wald_test


class RobustSet(NamedTuple):
    """A robust confidence set, and what it was cut from."""

    intervals: list[tuple[float, float]]
    curve: pd.Series
    critical: float


def robust_set(record: Record, level: float, statistic: str = "score") -> RobustSet:
    problem = _problem(record, statistic)
    if problem.nendog > 1:
        raise OptionError(
            "With several endogenous regressors the robust set is not a union of intervals. "
            "Test the values that interest you with robust_test()."
        )
    if not record.is_resolved:
        raise EstimationError(unresolved(record.design))
    critical = critical_value(level, problem.ninstr, record.clusters)
    curve = robust_curve(problem, record.tau, record.clusters, statistic, record.alpha)
    intervals, points = curve.accepted(critical), curve.profile.points
    index = pd.Index(points.alphas[:, 0], name=record.design.endog_names[0])
    return RobustSet(intervals, pd.Series(points.values, index), critical)


def robust_test(record: Record, value: Any, statistic: str = "score") -> WaldTestStatistic:
    problem, names = _problem(record, statistic), record.design.endog_names
    alpha, tau, clusters = _alpha(value, record), record.tau, record.clusters
    if not record.is_resolved:
        return InvalidTestStatistic(unresolved(record.design), name="Weak-instrument-robust test")
    is_score = statistic == "score"
    profile = (
        ScoreProfile(problem, tau, clusters)
        if is_score
        else WaldProfile(problem, tau, "robust", clusters)
    )
    null = ", ".join(f"{name} = {each:g}" for name, each in zip(names, alpha, strict=True))
    title = f"Weak-instrument-robust {'score' if is_score else 'Wald'} test"
    return wald_test(
        profile.evaluate(alpha[None]).values.item(), null, problem.ninstr, clusters, title
    )


def j_test(record: Record, statistic: str = "score") -> WaldTestStatistic:
    problem, clusters, name = record.problem, record.clusters, "Over-identification test"
    options.choice(statistic, "statistic", get_args(Statistic))
    if problem.ninstr == problem.nendog:
        return InvalidTestStatistic("It needs more instruments than endogenous columns.", name=name)
    if not record.is_resolved:
        return InvalidTestStatistic(unresolved(record.design), name=name)
    if clusters is not None:
        spare_clusters(clusters, problem.ninstr)
    stat = lowest_statistic(problem, record.tau, clusters, statistic)
    null = "The over-identifying restrictions hold"
    return wald_test(stat, null, problem.ninstr - problem.nendog, clusters, name)


def instruments_disagree(record: Record, size: float) -> bool:
    """Whether the over-identification test rejects."""
    problem, clusters = record.problem, record.clusters
    if problem.ninstr == problem.nendog:
        return False
    try:
        critical = critical_value(1 - size, problem.ninstr - problem.nendog, clusters)
        # The statistic at the estimate bounds its minimum, which mostly spares the search.
        bound = ScoreProfile(problem, record.tau, clusters).evaluate(record.alpha[None]).values
        return bool(bound > critical and j_test(record).pval < size)
    except EstimationError:  # More instruments than clusters.
        return False


def _alpha(value: Any, record: Record) -> np.ndarray:
    """A value for each endogenous column, from one, a list, or values by name."""
    names = record.design.endog_names
    is_numbered = isinstance(value, pd.Series) and value.index.equals(pd.RangeIndex(len(value)))
    if isinstance(value, Mapping | pd.Series) and not is_numbered:
        # The controls' names may come along, as when the value is a fit's params.
        if not set(names) <= set(value.keys()) <= set(record.design.all_names):
            raise OptionError(
                f"value is labelled {listing(value.keys())}. Label it with: {listing(names)}."
            )
        value = [value[name] for name in names]
    alpha = options.floats(value, "value").ravel()
    if len(alpha) not in (1, len(names)):
        raise OptionError(f"Give one value, or one for each of: {listing(names)}.")
    return np.resize(alpha, len(names))


def _problem(record: Record, statistic: str) -> Problem:
    problem = record.design.instrumented("robust inference")
    # A projection is fitted to the sample, so the score statistic keeps the user's instruments.
    if options.choice(statistic, "statistic", get_args(Statistic)) == "wald":
        problem = fitted_problem(problem, record.estimate.settings.as_asked())
    if record.clusters is not None:
        spare_clusters(record.clusters, problem.ninstr)
    return problem
