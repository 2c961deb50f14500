"""Coefficients, effects and predictions, as combinations of what an estimator gives."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import options
from ..estimation.censoring import NO_BOUNDS, Bounds
from ..inference.groups import (
    NO_GROUPS,
    Combination,
    GroupFits,
    dummy_coefficients,
    least_squares_groups,
)
from .bounds import bounds_of_new_rows
from .specification import Specification


class Predictions(NamedTuple):
    """The fitted values of the complete rows, a mask of those rows, and the labels of all."""

    combination: Combination
    kept: np.ndarray
    labels: pd.Index
    bounds: Bounds = NO_BOUNDS  # At which the values are cut off.

    def framed(self, values: pd.DataFrame, missing: bool) -> pd.DataFrame:
        """`values` under the rows' labels; with `missing`, beside NaN for the incomplete ones."""
        if not missing:
            return values.set_axis(self.labels[self.kept])
        spread = values.set_axis(np.flatnonzero(self.kept)).reindex(range(len(self.kept)))
        return spread.set_axis(self.labels)


def coefficients(spec: Specification) -> Combination:
    """Each coefficient that has a name."""
    if spec.listed_names is None:
        return _without_hidden(spec, spec.endog)
    return dummy_coefficients(np.isin(spec.all_names, spec.param_names), spec.group_means)


def least_squares_coefficients(
    spec: Specification,
    others: pd.DataFrame,
    weights: np.ndarray,
    outcome: np.ndarray,
    resids: np.ndarray,
) -> tuple[Combination, GroupFits]:
    """The same for a weighted regression on the controls and `others`, with its groups."""
    if spec.listed_names is None:
        return _without_hidden(spec, others), NO_GROUPS
    effects = spec.problem.effects
    means = effects.means(np.hstack([spec.exog.to_numpy(), others.to_numpy()]), weights)
    is_slope = np.r_[np.isin(spec.listed_names, spec.exog.columns), [True] * others.shape[1]]
    groups = least_squares_groups(effects, weights, outcome, resids)
    return dummy_coefficients(is_slope.astype(bool), means), groups


def predictions(
    spec: Specification, exog: Any, endog: Any, data: Any, latent: bool = False
) -> Predictions:
    """For the rows given; with none, for the sample. `latent` ones ignore the outcome's bounds."""
    bounds = NO_BOUNDS if options.flag(latent, "latent") else spec.bounds
    if exog is None and endog is None and data is None:
        regressors = np.hstack([spec.exog.to_numpy(), spec.endog.to_numpy()])
        kept, labels, absorbed = spec.kept, spec.source.index, spec.absorbed
    else:
        regressors, kept, labels, absorbed = spec.new_regressors(exog, endog, data)
        if bounds.exist:
            bounds = bounds_of_new_rows(spec, data, kept)
    if absorbed is None:
        return Predictions(coefficients(spec).combined(regressors), kept, labels, bounds)
    slopes = np.hstack([absorbed.dummies.toarray(), regressors])
    slopes -= spec.group_means[absorbed.groups.codes]
    return Predictions(Combination(slopes, absorbed.groups.dummies()), kept, labels)


def named_effects(spec: Specification, params: np.ndarray, fits: GroupFits) -> dict[str, pd.Series]:
    """Each set's effects. The largest holds the constant, and redundant levels are zero."""
    absorbed = spec.absorbed
    if absorbed is None:
        return {}
    sizes = [len(each.levels) - 1 for each in absorbed.others]
    hidden = np.zeros(sum(sizes))
    hidden[absorbed.hidden] = params[: spec.nhidden]
    values = [np.r_[0, part] for part in np.split(hidden, np.cumsum(sizes, dtype=int))[:-1]]
    values.insert(absorbed.largest, fits.values - spec.group_means @ params)
    return {
        each.label: pd.Series(found, each.levels, name="effect")
        for each, found in zip(absorbed.sets, values, strict=True)
    }


def _without_hidden(spec: Specification, others: pd.DataFrame) -> Combination:
    count = spec.problem.nexog + others.shape[1]
    return Combination.of_slopes(np.eye(count)[spec.nhidden :])
