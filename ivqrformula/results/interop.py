"""What other packages, and their users, ask of a result."""

from __future__ import annotations

import contextlib
import functools
from typing import TYPE_CHECKING, Any

import pandas as pd

from .estimates import Estimates
from .state import FitState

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
        if not self._state.is_quantile:
            return ["N"]
        kind = ["kind"] if self._state.model.is_unconditional else []
        return ["N", "tau", *kind, *(["doubts"] if self._state.warnings() else [])]

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._state
        names = (
            _PLAIN_NAMES.get(note.code, note.code.replace("-", " ")) for note in fit.warnings()
        )
        codes = ", ".join(names) or "none"
        stats = {"N": fit.model.nobs, "se_type": fit.cov_type, "doubts": codes}
        if fit.is_quantile:
            stats |= {"tau": fit.tau, "kind": fit.model.effect_kind}
        return stats.get(key)


# --------------------------------------------------------------------------------------------------
# Teach the stargazer package to read a result, if it is installed.

_NOT_DEFINED = ["r2", "r2_adj", "pseudo_r2", "resid_std_err", "f_statistic", "f_p_value"]


def register_with_stargazer(result_class: type) -> None:
    """Or it would take the result for a least-squares one, and print an F statistic of NaN."""
    if (translators := _stargazer_translators()) is not None:
        translators.register_class(result_class, _model_data)


@functools.cache
def _stargazer_translators() -> Any:
    with contextlib.suppress(ImportError):
        import stargazer.stargazer
        import stargazer.translators

        return stargazer.translators
    return None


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
