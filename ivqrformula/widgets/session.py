"""The explorer's fits of one model, cached, and what it shows of each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..errors import FormulaError
from ..fit_options import FitOptions
from ..model import IVQR, design_of
from ..plots.profile import ProfileView
from ..results.fit import IVQRResults
from ..results.profile_view import profile_view
from ..results.record import Record, fit_records
from ..results.robust import RobustSet, robust_set
from ..results.stage import Stage, default_stages, endog_column, mean_stage
from ..results.tidy import mean_second_stage


class Choices(NamedTuple):
    """The controls other than the slider."""

    density: str
    level: float
    endog: str


class Snapshot(NamedTuple):
    """Everything shown for one tau."""

    fit: IVQRResults
    stage: Stage
    choices: Choices
    effect: pd.DataFrame  # Curves of one point each.
    instruments: dict[str, pd.DataFrame]
    profile: ProfileView | None
    robust: RobustSet | None


class Session:
    """A model and its fits. Two threads may ask for the same one; the first to finish is kept."""

    def __init__(self, model: IVQR, fit_options: Mapping[str, Any]) -> None:
        self.model, self.design = model, design_of(model)
        if not self.design.problem.nendog:
            raise FormulaError("The explorer needs instruments. Add a block such as [d ~ z].")
        self._options = FitOptions.from_keywords({**fit_options, "progress": False})
        clusters = self.design.cluster_codes(self._options.clusters)
        self.mean_stage = mean_stage(self.design, clusters)
        self.mean_effects = mean_second_stage(self.design, clusters)
        self.snapshots: dict[tuple[float, Choices], Snapshot] = {}
        self._fits: dict[float, tuple[Record, IVQRResults]] = {}

    def fit(self, tau: float) -> tuple[Record, IVQRResults]:
        if tau not in self._fits:
            record = fit_records(self.design, [tau], self._options)[0]
            self._fits.setdefault(tau, (record, IVQRResults(self.model, record)))
        return self._fits[tau]

    def snapshot(self, tau: float, choices: Choices) -> Snapshot:
        if (tau, choices) not in self.snapshots:
            (record, fit), (density, level, endog) = self.fit(tau), choices
            stage = default_stages([record], density)[0]
            points = stage.trusted_frame(endog_column(self.design, endog), level)
            points["significant"] = points["pvalue"] < 1 - level
            found = robust_set(record, level) if self.design.problem.nendog == 1 else None
            drawable = found is not None or fit.bandwidth is None
            self.snapshots[tau, choices] = Snapshot(
                fit,
                stage,
                choices,
                record.frame(level).loc[[endog]].set_axis([tau]),
                {name: points.loc[[name]].set_axis([tau]) for name in self.design.instrument_names},
                profile_view(record, found, level, endog) if drawable else None,
                found,
            )
        return self.snapshots[tau, choices]
