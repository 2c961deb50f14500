"""Teach the stargazer package to read a result, if it is installed."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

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
