"""What other packages, and their users, ask of a result."""

from __future__ import annotations

import contextlib
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..formula.specification import constant_column
from ..inference.distribution import NO_GROUPS, Combination, Distribution, Normal
from ..sampling.reference import CHI_SQUARE, Reference
from .estimates import Coefficients, Estimates, ModelFacts, StageEquation
from .state import Cache, FitState, StageState

# --------------------------------------------------------------------------------------------------
# The attributes through which `maketables.ETable` reads a result, without importing it.

# A table cell names each warning by its code, unless an economist would not follow the code.
_PLAIN_NAMES = {
    "rival-value": "second local minimum",
    "unbounded-set": "unbounded weak-IV interval",
    "unresolved-quantile": "quantile not identified",
    "few-rows-near-quantile": "uneven weights",
}


def coefficient_table(estimates: Estimates) -> pd.DataFrame:
    """The estimates under maketables' column names."""
    frame = estimates.frame()
    values, errors = frame["estimate"], frame["std_error"]
    table = {"b": values, "se": errors, "t": values / errors, "p": frame["pvalue"]}
    for level in (95, 90):
        bounds = estimates.frame(level / 100)
        table |= {f"ci{level}l": bounds["lower"], f"ci{level}u": bounds["upper"]}
    return pd.DataFrame(table).rename_axis("Coefficient")


class MaketablesPlugin:
    """Mixed into a fit's result."""

    _state: FitState

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return coefficient_table(self._state.estimates)

    @property
    def __maketables_depvar__(self) -> str:
        return self._state.model.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._state.model.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._state.cov_type, "clustervar": None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"tau": "Quantile", "kind": "Quantile effects", "doubts": "Warnings"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        kind = ["kind"] if self._state.model.is_unconditional else []
        return ["N", "tau", *kind, *(["doubts"] if self._state.warnings() else [])]

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._state
        names = (
            _PLAIN_NAMES.get(note.code, note.code.replace("-", " ")) for note in fit.warnings()
        )
        codes = ", ".join(names) or "none"
        stats = {"N": fit.model.nobs, "tau": fit.tau, "se_type": fit.cov_type, "doubts": codes}
        return fit.model.effect_kind if key == "kind" else stats.get(key)


# --------------------------------------------------------------------------------------------------
# Teach the stargazer package to read a result, if it is installed.

_NOT_DEFINED = ["r2", "r2_adj", "pseudo_r2", "resid_std_err", "f_statistic", "f_p_value"]


@functools.cache
def register_with_stargazer(result_class: type) -> None:
    """Or it would take the result for a least-squares one, and print an F statistic of NaN."""
    with contextlib.suppress(ImportError):
        import stargazer.stargazer
        import stargazer.translators

        stargazer.translators.register_class(result_class, _model_data)


def _model_data(result: Any) -> dict[str, Any]:
    bounds = result.conf_int()
    return dict.fromkeys(_NOT_DEFINED) | {
        "dependent_variable": result.__maketables_depvar__,
        "cov_names": result.params.index.to_numpy(),
        "cov_values": result.params,
        "cov_std_err": result.std_errors,
        "p_values": result.pvalues.fillna(1),  # It gives three stars to a NaN.
        "conf_int_low_values": bounds["lower"],
        "conf_int_high_values": bounds["upper"],
        "nobs": result.nobs,
        "degree_freedom": result.df_model,
        "degree_freedom_resid": result.df_resid,
    }


# --------------------------------------------------------------------------------------------------
# What a linearmodels user may ask of a result, and where the answer is here.

_BY_ANSWER = {
    "res.j_stat tests the over-identifying restrictions": (
        "sargan basmann basmann_f anderson_rubin wooldridge_overid hansen c_stat"
    ),
    "mod.fit_process().test('exogeneity') compares IVQR with plain quantile regression": (
        "wu_hausman durbin wooldridge_score wooldridge_regression hausman"
    ),
    "res.first_stage.f_statistic measures the instruments' strength": (
        "cragg_donald kleibergen_paap"
    ),
}
_COUNTERPARTS = {name: answer for answer, names in _BY_ANSWER.items() for name in names.split()}
_COUNTERPARTS["anderson_rubin"] += "; res.robust_test() is the weak-instrument test of that name"


class PointsToCounterparts:
    """Answers a request for a least-squares diagnostic with the quantile one."""

    if not TYPE_CHECKING:  # Or a type checker would accept any attribute.

        def __getattr__(self, name: str) -> None:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name in _COUNTERPARTS:
                message += f", which is for least squares. Here {_COUNTERPARTS[name]}."
            raise AttributeError(message)


# --------------------------------------------------------------------------------------------------
# One of linearmodels' results as a state, so that a table shows it with its own numbers.


def linearmodels_state(result: Any) -> FitState:
    model = result.model
    endog, instruments = list(map(str, model.endog.cols)), list(map(str, model.instruments.cols))
    labels = np.reshape(result.cov_config.get("clusters", []), (result.nobs, -1))
    constant = constant_column(model.exog.pandas)
    facts = ModelFacts(
        formula=model.formula,
        outcome=str(model.dependent.cols[0]),
        controls=list(map(str, model.exog.cols)),
        constant=None if constant is None else str(constant),
        endog=endog,
        instruments=instruments,
        terms={},
        absorbed={},
        nobs=result.nobs,
        df_model=result.df_model,
        is_weighted=False,
        cluster_counts=tuple(len(np.unique(each)) for each in labels.T),
        ncensored=0,
    )
    found = _estimates(result)
    nothing_lost = np.zeros((len(found.values), 0))
    distribution = Distribution(
        found.values, Normal(result.cov.to_numpy()), NO_GROUPS, nothing_lost
    )
    each = Combination.of_slopes(np.eye(len(found.values)))
    known: dict[object, object] = {"notes": (), "F": np.nan}
    if endog:
        stage = _linearmodels_stage(result.first_stage, facts)
        known |= {("stage", "window"): stage, "F": stage.f_statistic}
    return FitState(
        model=facts,
        estimator=str(result.method).removeprefix("IV-"),
        tau=np.nan,
        informative=result.nobs,
        coefficients=Coefficients(list(map(str, found.names)), each, distribution, found.reference),
        cov_type=result.cov_type,
        cache=Cache(known),
    )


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
    """Debiased results use t(n - k), which is Hotelling's distribution for n - k + 1 sums."""
    reference = Reference(result.df_resid + 1, is_unbiased=True) if result.debiased else CHI_SQUARE
    values, errors = result.params.to_numpy(), result.std_errors.to_numpy()
    return Estimates(list(map(str, result.params.index)), values, errors, reference)
