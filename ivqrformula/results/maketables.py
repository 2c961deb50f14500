"""The attributes through which `maketables.ETable` reads a result, without importing it."""

from __future__ import annotations

from typing import Any

import pandas as pd


class MaketablesPlugin:
    """Mixed into a linearmodels-style result."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        table = {"b": self.params, "se": self.std_errors, "t": self.tstats, "p": self.pvalues}
        for level in (95, 90):
            bounds = self.conf_int(level / 100)
            table |= {f"ci{level}l": bounds["lower"], f"ci{level}u": bounds["upper"]}
        return pd.DataFrame(table).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self: Any) -> str:
        return str(self._design.outcome_name)

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        absorbed = self._design.absorbed
        return None if absorbed is None else "+".join(each.label for each in absorbed.sets)

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"tau": "Quantile"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "tau"]

    def __maketables_stat__(self: Any, key: str) -> Any:
        return {"N": self.nobs, "tau": self.tau, "se_type": self.cov_type}.get(key)
