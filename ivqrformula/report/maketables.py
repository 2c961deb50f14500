"""The attributes through which `maketables.ETable` reads a result, without importing it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .snapshot import Snapshot


class MaketablesPlugin:
    """Mixed into a result that has a snapshot."""

    @property
    def _snapshot(self) -> Snapshot:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = self._snapshot.estimates.frame()
        values, errors = frame["estimate"], frame["std_error"]
        table = {"b": values, "se": errors, "t": values / errors, "p": frame["pvalue"]}
        for level in (95, 90):
            bounds = self._snapshot.estimates.frame(level / 100)
            table |= {f"ci{level}l": bounds["lower"], f"ci{level}u": bounds["upper"]}
        return pd.DataFrame(table).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._snapshot.model.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._snapshot.model.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._snapshot.cov_type, "clustervar": None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"tau": "Quantile", "doubts": "Doubts"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "tau", "doubts"] if self._snapshot.doubts else ["N", "tau"]

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._snapshot
        doubts = ", ".join(note.code.replace("-", " ") for note in fit.doubts) or "none"
        stats = {"N": fit.model.nobs, "tau": fit.tau, "se_type": fit.cov_type, "doubts": doubts}
        return stats.get(key)
