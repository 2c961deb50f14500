"""The absorbed effects of a fit, and what they add to a prediction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..formula.absorbed import Absorbed
from ..inference.influence import thinned_window
from .record import Record


class GroupFits(NamedTuple):
    """The fitted quantile of each group of the largest set, at its own mean regressors."""

    heights: np.ndarray
    means: np.ndarray  # Of the hidden and the shown regressors.
    variances: np.ndarray  # Of the heights, which to first order are apart from the slopes'.


def group_fits(record: Record) -> GroupFits:
    design, problem, tau = record.design, record.problem, record.tau
    effects, weights, resids = problem.effects, problem.weights, record.centred[0]
    assert effects is not None
    columns = np.hstack(
        [effects.dummies.toarray(), design.exog.to_numpy(), design.endog.to_numpy()]
    )
    heights = effects.means(design.dependent.to_numpy()[:, 0], weights) + record.estimate.effects
    density = thinned_window(problem, record.estimate).mean_density(resids)
    variances = (
        tau * (1 - tau) * effects.totals(weights**2) / (density * effects.totals(weights)) ** 2
    )
    return GroupFits(heights, effects.means(columns, weights), variances)


def fixed_effects(record: Record) -> dict[str, pd.Series]:
    """Each set's effects. The largest holds the constant, and redundant levels are zero."""
    absorbed, params = record.design.absorbed, record.estimate.params
    if absorbed is None:
        return {}
    fits, sizes = group_fits(record), [len(each.levels) - 1 for each in absorbed.others]
    hidden = np.zeros(sum(sizes))
    hidden[absorbed.hidden] = params[: record.design.nhidden]
    values = [np.r_[0, part] for part in np.split(hidden, np.cumsum(sizes, dtype=int))[:-1]]
    values.insert(absorbed.largest, fits.heights - fits.means @ params)
    return {
        each.label: pd.Series(found, each.levels, name="effect")
        for each, found in zip(absorbed.sets, values, strict=True)
    }


def with_effects(
    record: Record, regressors: np.ndarray, rows: Absorbed
) -> tuple[np.ndarray, np.ndarray]:
    """Predictions for rows with these levels, and their standard errors."""
    fits, groups = group_fits(record), rows.groups.codes
    apart = np.hstack([rows.dummies.toarray(), regressors]) - fits.means[groups]
    variances = record.errors_of(apart) ** 2 + fits.variances[groups]
    return fits.heights[groups] + apart @ record.estimate.params, np.sqrt(variances)


def reported(record: Record) -> tuple[pd.Series, np.ndarray]:
    """The coefficients and their covariance. A C(firm) that was absorbed keeps its dummies'."""
    design, listed = record.design, record.design.listed_names
    if listed is None:
        return pd.Series(record.params, design.param_names, name="parameter", copy=True), record.cov
    fits, names = group_fits(record), listed + design.endog_names
    count, is_own = len(fits.heights), np.isin(names, design.param_names)
    contrasts = sparse.lil_array(sparse.eye(count))
    contrasts[1:, [0]] = -1
    slopes = np.empty((len(names), len(record.params)))
    slopes[is_own], slopes[~is_own] = np.eye(len(record.params)), -(contrasts @ fits.means)
    values, cov = slopes @ record.params, slopes @ record.cov @ slopes.T
    values[~is_own] += contrasts @ fits.heights
    cov[np.ix_(~is_own, ~is_own)] += contrasts @ (contrasts @ np.diag(fits.variances)).T
    return pd.Series(values, names, name="parameter"), cov
