"""Least-squares results from linearmodels and statsmodels, as columns of a table.

A table shows such a result with its own estimates, standard errors and p-values.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from linearmodels.iv.results import OLSResults

from ..errors import DataError
from ..formula.sample_options import read_sampling
from ..formula.specification import Specification, constant_column
from ..inference.distribution import NO_GROUPS, Combination, Distribution, Normal
from ..notes import Note, least_squares_notes
from ..sampling.reference import CHI_SQUARE, Reference
from ..sampling.schemes import INDEPENDENT
from .estimates import Coefficients, Estimates, ModelFacts, StageEquation
from .linearmodels_adapter import cluster_config
from .state import Cache, FitState, StageState, model_facts

_STATSMODELS_COV_NAMES = {"nonrobust": "unadjusted", "cluster": "clustered"}


class Matching2SLS(IV2SLS):
    """linearmodels' IV2SLS on a model's columns. It remembers which dummies are fixed effects."""

    def __init__(self, spec: Specification) -> None:
        blocks = (spec.dependent, spec.exog_with_dummies(), spec.endog, spec.instruments)
        frames = [block.copy() if block.shape[1] else None for block in blocks]
        try:
            super().__init__(*frames, weights=spec.weights)  # type: ignore[arg-type]
        except ValueError as error:
            raise DataError(
                f"linearmodels refuses these columns ({error}), as it does when their scales are "
                "far apart. Rescale them, or use fit().least_squares() or compare(), which need no "
                "rescaling."
            ) from None
        self.specification = spec

    def fit(self, **options: Any) -> Any:  # type: ignore[override]
        """Estimate as linearmodels does. `clusters` may also name one or two columns."""
        clusters = options.get("clusters")
        names = clusters if isinstance(clusters, list | tuple) else [clusters]
        if len(names) <= 2 and all(isinstance(name, str) for name in names):
            sampling = read_sampling(self.specification, clusters)
            options = {"cov_type": "clustered", **options, **cluster_config(sampling)}
        return super().fit(**options)


def other_state(result: Any) -> FitState | None:
    """The state of another package's least-squares result, or None for anything else."""
    if isinstance(result, OLSResults):
        return _linearmodels_state(result)
    from statsmodels.regression.linear_model import WLS  # OLS is a kind of WLS.

    return _statsmodels_state(result) if isinstance(getattr(result, "model", 0), WLS) else None


def _linearmodels_state(result: Any) -> FitState:
    model = result.model
    notes: tuple[Note, ...] = ()
    if isinstance(model, Matching2SLS):
        facts, notes = model_facts(model.specification, INDEPENDENT), model.specification.notes
    else:
        facts = _facts(model.dependent.cols[0], model.exog.pandas, model.weights.ndarray)._replace(
            endog=list(map(str, model.endog.cols)),
            instruments=list(map(str, model.instruments.cols)),
        )
    facts = facts._replace(cluster_counts=_counts(result.cov_config.get("clusters")))
    estimator = str(result.method).removeprefix("IV-")
    stage = _linearmodels_stage(result.first_stage, facts) if facts.endog else None
    return _state(facts, estimator, _estimates(result), result.cov, result.cov_type, stage, notes)


def _linearmodels_stage(stage: Any, facts: ModelFacts) -> StageState:
    count, strength = len(facts.instruments), np.nan
    equations = {
        str(name): StageEquation(_estimates(each), each.cov.to_numpy()[-count:, -count:])
        for name, each in stage.individual.items()
    }
    if len(facts.endog) == 1:
        # linearmodels divides by the number of instruments only if it calls its statistic an F.
        stat, distribution = stage.diagnostics.iloc[0][["f.stat", "f.dist"]]
        strength = float(stat if distribution.startswith("F") else stat / count)
    return StageState(facts, np.nan, "given", equations, strength, Cache())


def _estimates(result: Any) -> Estimates:
    reference = _student(result.df_resid) if result.debiased else CHI_SQUARE
    values, errors = result.params.to_numpy(), result.std_errors.to_numpy()
    return Estimates(list(map(str, result.params.index)), values, errors, reference)


def _statsmodels_state(result: Any) -> FitState:
    model, names = result.model, list(map(str, result.model.exog_names))
    facts = _facts(model.endog_names, pd.DataFrame(model.exog, columns=names), model.weights)
    counts = np.atleast_1d(result.n_groups).tolist() if result.cov_type == "cluster" else []
    df_resid = getattr(result, "df_resid_inference", result.df_resid)
    reference = _student(int(df_resid)) if result.use_t else CHI_SQUARE
    return _state(
        facts._replace(cluster_counts=tuple(counts)),
        "OLS",
        Estimates(names, np.asarray(result.params), np.asarray(result.bse), reference),
        result.cov_params(),
        _STATSMODELS_COV_NAMES.get(result.cov_type, result.cov_type),
    )


def _student(df: int) -> Reference:
    """The t(df) distribution, which is Hotelling's for df + 1 sums."""
    return Reference(df + 1, is_unbiased=True)


def _counts(clusters: Any) -> tuple[int, ...]:
    if clusters is None:
        return ()
    return tuple(len(np.unique(way)) for way in np.reshape(clusters, (len(clusters), -1)).T)


def _facts(outcome: object, exog: pd.DataFrame, weights: np.ndarray) -> ModelFacts:
    constant = constant_column(exog)
    return ModelFacts(
        formula=None,
        outcome=str(outcome),
        controls=list(map(str, exog.columns)),
        constant=None if constant is None else str(constant),
        endog=[],
        instruments=[],
        terms={},
        absorbed={},
        nobs=len(exog),
        df_model=exog.shape[1],
        is_weighted=bool(np.ptp(weights)),
        cluster_counts=(),
        ncensored=0,
    )


def _state(
    facts: ModelFacts,
    estimator: str,
    found: Estimates,
    cov: Any,
    cov_type: str,
    stage: StageState | None = None,
    notes: tuple[Note, ...] = (),
) -> FitState:
    strength = stage.f_statistic if stage else np.nan
    notes = (*notes, *least_squares_notes(strength, facts.cluster_counts))
    nothing_lost = np.zeros((len(found.values), 0))
    distribution = Distribution(found.values, Normal(np.asarray(cov)), NO_GROUPS, nothing_lost)
    each = Combination.of_slopes(np.eye(len(found.values)))
    return FitState(
        model=facts,
        estimator=estimator,
        tau=np.nan,
        informative=facts.nobs,
        coefficients=Coefficients(list(map(str, found.names)), each, distribution, found.reference),
        cov_type=cov_type,
        cache=Cache({"notes": notes, "F": strength, ("stage", "window"): stage}),
    )
