"""Coefficients, effects and predictions, as combinations of what an estimator gives."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import options
from ..errors import DataError, DataWarning, OptionError, listing, warn
from ..estimation.censoring import NO_BOUNDS, Bounds
from ..formula.arrays import ArrayColumns, new_regressors
from ..formula.data import UserFrame
from ..formula.effects import Absorbed, effect_set
from ..formula.encode import Encoder
from ..formula.sample_options import bounds_of_new_rows
from ..formula.specification import Specification
from ..inference.distribution import (
    NO_GROUPS,
    Combination,
    GroupFits,
    dummy_coefficients,
    least_squares_groups,
)
from ..inference.fit import Fit
from ..sampling.schemes import Sampling
from .estimates import Estimates

# New data keep a collinearity if they miss it by less than the sum of two allowances for rounding.
_SAMPLE_MISSES = 10  # Times the largest miss in the estimation sample, which covers float32 data.
_ROUNDING = 1e-9  # Times the size of the numbers involved.


class Predictions(NamedTuple):
    """Fitted values of the complete observations, a mask of those, and the labels of all."""

    combination: Combination
    kept: np.ndarray
    labels: pd.Index
    bounds: Bounds = NO_BOUNDS  # The censoring points, at which predictions are cut off.
    unidentified: np.ndarray | None = None  # A mask of the complete observations that get NaN.

    def framed(self, values: pd.DataFrame, missing: bool) -> pd.DataFrame:
        """`values` under the data's index. With `missing`, incomplete observations get NaN."""
        if self.unidentified is not None:
            values = values.copy()
            values.loc[self.unidentified] = np.nan
        if not missing:
            return values.set_axis(self.labels[self.kept])
        padded = values.set_axis(np.flatnonzero(self.kept)).reindex(range(len(self.kept)))
        return padded.set_axis(self.labels)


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
    sampling: Sampling,
) -> tuple[Combination, GroupFits]:
    """The named coefficients of a weighted regression on the controls and `others`."""
    if spec.listed_names is None:
        return _without_hidden(spec, others), NO_GROUPS
    effects = spec.problem.effects
    means = effects.means(np.hstack([spec.exog.to_numpy(), others.to_numpy()]), weights)
    is_slope = np.r_[np.isin(spec.listed_names, spec.exog.columns), [True] * others.shape[1]]
    groups = least_squares_groups(effects, weights, outcome, resids, sampling)
    return dummy_coefficients(is_slope.astype(bool), means), groups


def predictions(
    spec: Specification, exog: Any, endog: Any, data: Any, latent: bool = False
) -> Predictions:
    """The structural quantile ``q(tau) = d' alpha(tau) + x' beta(tau)``, plus any fixed effects.

    This is the tau-th quantile of the potential outcome at d, given x (Chernozhukov and Hansen
    2005). It is returned as a linear combination of the coefficients, so that one result serves
    every tau. Without new observations, the predictions are for the estimation sample. `latent`
    predictions ignore the censoring points. An unconditional fit has no x, and predicts the
    outcome's own quantile if everyone had that d.
    """
    bounds = NO_BOUNDS if options.flag(latent, "latent") else spec.bounds
    encoder, unidentified = spec.source.encoder, None
    if exog is None and endog is None and data is None:
        regressors = np.hstack([spec.exog.to_numpy(), spec.endog.to_numpy()])
        kept, labels, absorbed = spec.kept, spec.source.index, spec.absorbed
    else:
        if spec.is_unconditional:
            regressors, kept, labels = _new_treatments(spec, exog, endog, data)
            absorbed = None
        elif encoder is not None and exog is None and endog is None:
            new = UserFrame(data)
            columns, kept, categories = encoder.regressors(new, spec.source.data)
            regressors, labels = columns[spec.param_names].to_numpy(), new.index
            absorbed, unidentified = _new_effects(spec, categories, len(columns))
            unidentified |= _breaks_collinearity(spec, encoder, columns, absorbed, ~unidentified)
        else:
            regressors, kept, labels = spec.new_regressors(exog, endog, data)
            absorbed = None
            _warn_of_unchecked_collinearity(spec)
        if bounds.exist:
            bounds = bounds_of_new_rows(spec, data, kept)
    if absorbed is None:
        combination = coefficients(spec).combined(regressors)
    else:
        slopes = np.hstack([absorbed.dummies.toarray(), regressors])
        slopes -= spec.group_means[absorbed.groups.codes]
        combination = Combination(slopes, absorbed.groups.dummies())
    return Predictions(combination, kept, labels, bounds, unidentified)


def predicted(fit: Fit, rows: Predictions, level: float | None) -> pd.DataFrame:
    """The column `predictions`, and with a `level`, the confidence limits `lower` and `upper`.

    For regressors w the limits are ``w' b ± c sqrt(w' V w)``. Quantiles are equivariant to monotone
    transformations, so with censoring all three columns are cut off at the censoring points.
    """
    distribution = fit.distribution(rows.combination)
    values = distribution.values(rows.combination)
    columns = {"predictions": values}
    if level is not None:
        errors = distribution.errors(rows.combination)
        frame = Estimates(range(len(values)), values, errors, fit.sampling.reference).frame(level)
        columns |= {end: frame[end].to_numpy() for end in ("lower", "upper")}
    return pd.DataFrame({name: rows.bounds.clipped(each) for name, each in columns.items()})


def _new_treatments(
    spec: Specification, exog: Any, endog: Any, data: Any
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """An intercept and the endogenous regressors, which are all that an unconditional fit needs."""
    encoder, given = spec.source.encoder, spec.source.array_columns
    if exog is not None or (data is not None and (encoder is None or endog is not None)):
        raise OptionError(
            "An unconditional prediction does not depend on the controls. Pass the values of "
            f"{listing(spec.endog_names)} alone: as data= for a formula, or as endog= for arrays."
        )
    if encoder is not None and data is not None:
        new = UserFrame(data)
        columns, kept, _ = encoder.regressors(new, spec.source.data, endog_only=True)
        values, labels = columns[spec.endog_names].to_numpy(), new.index
    else:
        given = given or ArrayColumns({"endog": spec.endog_names}, {})
        only_endog = given._replace(inputs={"exog": [], "endog": given.inputs["endog"]})
        values, kept, labels = new_regressors(None, endog, only_endog, spec.endog_names)
    return np.column_stack([np.ones(len(values)), values]), kept, labels


def _new_effects(
    spec: Specification, categories: list[list[pd.Categorical]], count: int
) -> tuple[Absorbed | None, np.ndarray]:
    """The effects of new observations, and a mask of those in a level that the fit does not have.

    A singleton that was dropped is one of those. The first level stands in for its own.
    """
    is_unknown = np.zeros(count, dtype=bool)
    if spec.absorbed is None:
        return None, is_unknown
    sets, causes = [], []
    for fitted, parts in zip(spec.absorbed.sets, categories, strict=True):
        new = effect_set(fitted.label, parts)
        places = fitted.levels.get_indexer(new.levels)
        if (places < 0).any():
            unknown = listing(new.levels[places < 0])
            causes.append(f"{fitted.label!r} has levels that the fit has no effect for: {unknown}.")
        is_unknown |= places[new.codes] < 0
        sets.append(fitted._replace(codes=np.maximum(places, 0)[new.codes]))
    cause = " ".join([*causes, "Those levels are new, or were dropped, as singletons are."])
    if is_unknown.all():
        raise DataError(f"{cause} Predict for levels that are in the estimation sample.")
    _warn_of_gaps(is_unknown, cause)
    return Absorbed(sets, spec.absorbed.hidden), is_unknown


def _breaks_collinearity(
    spec: Specification,
    encoder: Encoder,
    columns: pd.DataFrame,
    absorbed: Absorbed | None,
    candidates: np.ndarray,
) -> np.ndarray:
    """A mask of the `candidates` whose prediction would need the coefficient of a dropped column.

    In the estimation sample each dropped column is a combination of the others. A prediction is
    identified only where the same combination holds, which it does not in an empty cell.
    """
    controls = spec.exog.columns.tolist()
    spare = columns.columns.difference(spec.param_names, sort=False)
    names = [name for name in spare if absorbed is None or name != "Intercept"]
    if not names and not _dropped_dummies(spec.absorbed):
        return np.zeros(len(columns), dtype=bool)
    in_sample = _all_controls(spec, encoder) if names else spec.exog
    sample = _beside_dummies(in_sample[controls + names], spec.absorbed)
    new = _beside_dummies(columns[controls + names], absorbed)
    labels = [*(_dropped_dummies(spec.absorbed)), *names]
    dropped = [sample.columns.get_loc(label) for label in labels]
    old, values = sample.to_numpy(), new.to_numpy()
    sizes = np.abs(values) + np.abs(old).mean(axis=0)
    if absorbed is not None and spec.absorbed is not None:
        means = spec.problem.effects.means(old, spec.problem.weights)
        old, values = old - means[spec.absorbed.groups.codes], values - means[absorbed.groups.codes]

    # Each column of `relations` combines the columns to zero in the estimation sample.
    used = np.setdiff1d(np.arange(old.shape[1]), dropped)
    scales = np.linalg.norm(old[:, used], axis=0)
    relations = np.eye(old.shape[1])[:, dropped]
    slopes = np.linalg.lstsq(old[:, used] / scales, old[:, dropped], rcond=1e-15)[0]
    relations[used] = -slopes / scales[:, None]
    allowed = _SAMPLE_MISSES * np.abs(old @ relations).max(axis=0)
    allowed = allowed + _ROUNDING * sizes @ np.abs(relations)
    breaks = (np.abs(values @ relations) > allowed) & candidates[:, None]
    _warn_of_gaps(
        breaks.any(axis=1),
        f"The fit dropped {listing(np.array(labels)[breaks.any(axis=0)])} as collinear, and the "
        "same collinearity does not hold in these observations, as happens in an empty cell of an "
        "interaction. To predict for them, fit a model without the collinear term.",
    )
    return breaks.any(axis=1)


def _warn_of_unchecked_collinearity(spec: Specification) -> None:
    """A model from arrays does not keep the columns that it dropped."""
    if (given := spec.source.array_columns) is None:
        return
    names = []
    for name in given.inputs.get("exog", []):
        levels = given.levels.get(name)
        names += [name] if levels is None else [f"{name}.{level}" for level in levels[1:]]
    if dropped := [name for name in names if name not in spec.exog]:
        warn(
            f"The fit dropped {listing(dropped)} as collinear, so a prediction is identified only "
            "where the same collinearity holds. A model from IVQR.from_formula checks that.",
            DataWarning,
        )


def _all_controls(spec: Specification, encoder: Encoder) -> pd.DataFrame:
    """The controls in the estimation sample, with those that were dropped as collinear."""
    encoder = copy.deepcopy(encoder)  # Fitting changes it.
    if encoder.listed is not None:  # A C(firm) that was absorbed for speed keeps its singletons.
        encoder.effects, encoder.absorb = {}, False
    return encoder.fit(spec.source.data, spec.kept).exog


def _dummy_names(absorbed: Absorbed) -> list[str]:
    return [
        f"the effect {each.label}[{level}]" for each in absorbed.others for level in each.levels[1:]
    ]


def _dropped_dummies(absorbed: Absorbed | None) -> list[str]:
    """The redundant effects, such as one year's where two groups of firms share no year."""
    if absorbed is None or absorbed.hidden is None:
        return []
    return np.delete(_dummy_names(absorbed), absorbed.hidden).tolist()


def _beside_dummies(controls: pd.DataFrame, absorbed: Absorbed | None) -> pd.DataFrame:
    """With a dummy for each effect of the smaller sets, the redundant ones included."""
    if absorbed is None:
        return controls
    values = np.hstack([Absorbed(absorbed.sets).dummies.toarray(), controls.to_numpy()])
    return pd.DataFrame(values, columns=[*_dummy_names(absorbed), *controls.columns])


def _warn_of_gaps(gaps: np.ndarray, cause: str) -> None:
    if gaps.any():
        count = f"{gaps.sum():,} of {len(gaps):,} observations"
        warn(f"The prediction is not identified, and is NaN, for {count}. {cause}", DataWarning)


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
