"""What a linearmodels user may ask of a result, and where the answer is here."""

from __future__ import annotations

from typing import TYPE_CHECKING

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
