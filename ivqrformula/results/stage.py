"""The record of a first stage, and how a fit's record gives one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from .. import options
from ..errors import OptionError, listing
from ..estimation.density import capped, effective_sample_size
from ..estimation.scores import wald_statistic
from ..formula.design import Design
from ..inference.first_stage import (
    DEFAULT_CAP,
    Density,
    WeightedFit,
    kernel_weights,
    sparsity_weights,
    weighted_fit,
)
from ..kinds import DensityName
from ..parallel import in_jobs
from .record import Record
from .tidy import tidy

DENSITIES = {"sparsity": sparsity_weights, "kernel": kernel_weights}


@dataclass(frozen=True, eq=False)
class Stage:
    """The density-weighted regression of each endogenous column on [X Z]."""

    design: Design
    clusters: np.ndarray | None
    tau: float
    name: str
    density: Density
    cap: float | None = None

    @cached_property
    def weights(self) -> np.ndarray:
        return capped(self.density.values, self.design.problem.weights, self.cap)

    @cached_property
    def fit(self) -> WeightedFit:
        return weighted_fit(self.design.problem, self.weights)

    @cached_property
    def params(self) -> np.ndarray:
        """A column for each endogenous regressor; NaN where the weighted rows cannot tell."""
        return np.where(self.fit.supported[:, None], self.fit.params, np.nan)

    @cached_property
    def covs(self) -> list[np.ndarray]:
        return [influence.cov(self.clusters) for influence in self.fit.influences]

    @cached_property
    def effective_nobs(self) -> float:
        return effective_sample_size(self.weights * self.design.problem.weights)

    def frame(self, column: int, level: float = 0.95) -> pd.DataFrame:
        """The tidy frame of one endogenous column's first stage."""
        errors = np.where(self.fit.supported, np.sqrt(np.diag(self.covs[column])), np.nan)
        return tidy(self.params[:, column], errors, self.design.first_stage_names, None, level)

    def wald(self, positions: np.ndarray, column: int) -> float:
        cov = self.covs[column][np.ix_(positions, positions)]
        return wald_statistic(self.params[positions, column], cov)


def mean_stage(design: Design, clusters: np.ndarray | None) -> Stage:
    """The first stage of 2SLS, which is the one with constant weights."""
    return Stage(design, clusters, np.nan, "given", Density(np.ones(design.problem.nobs)))


def default_stages(records: Sequence[Record], density: str) -> list[Stage]:
    """Each fit's first stage, with the density's default bandwidth and cap."""
    design, given = records[0].design, records[0].options
    tasks = [(design.instrumented("a first stage"), record.estimate) for record in records]
    name = options.choice(density, "density", get_args(DensityName))
    label = "First stages" if given.progress else None
    found = in_jobs(DENSITIES[name], tasks, given.n_jobs, label, threads=True)
    cap = DEFAULT_CAP if name == "sparsity" else None
    return [
        Stage(design, record.clusters, record.tau, name, weights, cap)
        for record, weights in zip(records, found, strict=True)
    ]


def endog_column(design: Design, name: str | None) -> int:
    """Which endogenous column is meant."""
    return design.endog_names.index(options.one_of(name, design.endog_names, "endog"))


def instrument_positions(design: Design, instruments: Any) -> np.ndarray:
    """Where the named instruments (by default, all) stand among the columns of W."""
    known = design.instrument_names
    if instruments is None:
        instruments = known
    elif isinstance(instruments, str) or not np.iterable(instruments):
        instruments = [instruments]
    found = {known.index(options.choice(name, "instrument", known)) for name in instruments}
    if not found:
        raise OptionError(f"Name at least one instrument of: {listing(known)}.")
    return design.problem.nexog + np.array(sorted(found))
