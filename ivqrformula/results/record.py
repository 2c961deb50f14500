"""The record of a fit: what results, processes, comparisons and the explorer all read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .. import options
from ..errors import OptionError
from ..estimation.estimate import Estimate, estimate
from ..estimation.problem import Problem
from ..fit_options import FitOptions
from ..formula.design import Design
from ..inference.bootstrap import bootstrap_draws
from ..inference.influence import Influence, centred_residuals, influence_of
from ..parallel import in_jobs
from .tidy import tidy


@dataclass(frozen=True, eq=False)
class Record:
    """One fit at one quantile. What follows from its fields is computed on first use."""

    design: Design
    estimate: Estimate
    options: FitOptions
    clusters: np.ndarray | None = None
    draws: np.ndarray | None = None  # The bootstrap's estimates, a row for each draw.

    @property
    def problem(self) -> Problem:
        return self.design.problem

    @property
    def tau(self) -> float:
        return self.estimate.tau

    @property
    def alpha(self) -> np.ndarray:
        return self.estimate.alpha(self.problem)

    @cached_property
    def centred(self) -> tuple[np.ndarray, bool]:
        """The residuals that densities are taken from, and whether they were recentred."""
        return centred_residuals(self.problem, self.estimate)

    @cached_property
    def influence(self) -> Influence:
        return influence_of(self.problem, self.estimate, self.centred[0])

    @cached_property
    def cov(self) -> np.ndarray:
        if self.draws is not None:
            return np.atleast_2d(np.cov(self.draws.T))
        return self.influence.cov(self.clusters)

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """The tidy frame of the coefficients."""
        errors = np.sqrt(np.diag(self.cov))
        return tidy(self.estimate.params, errors, self.design.param_names, self.clusters, level)


def fit_records(design: Design, taus: list[float], given: FitOptions) -> list[Record]:
    """Estimate the model at each quantile. A bootstrap draws once for all of them."""
    problem, settings = design.problem, given.settings(design.endog_names, design.instrument_names)
    clusters, seed = design.cluster_codes(given.clusters), options.seed_sequence(given.seed)
    tasks = [(problem, tau, settings) for tau in taus]
    label = "Quantiles" if given.progress else None
    if len(taus) == 1:
        fits = [estimate(*tasks[0])]
    else:
        fits = in_jobs(estimate, tasks, given.n_jobs, label, threads=True)
    if given.cov_type != "bootstrap":
        return [Record(design, fit, given, clusters) for fit in fits]
    fixed = [settings._replace(bandwidth=fit.bandwidth) for fit in fits]
    seeds = seed.spawn(given.reps)
    draws = bootstrap_draws(problem, taus, fixed, clusters, seeds, given.n_jobs, given.progress)
    return [Record(design, fit, given, clusters, draws[:, at]) for at, fit in enumerate(fits)]


def objective_curve(record: Record) -> pd.Series:
    """The objective at every trial value of alpha."""
    trace, names = record.estimate.trace, record.design.endog_names
    if trace is None:
        raise OptionError("Only method='inverse' with an endogenous regressor has a profile.")
    index = pd.MultiIndex.from_arrays(list(trace.alphas.T), names=names)
    labels = index.get_level_values(0) if len(names) == 1 else index
    return pd.Series(trace.values, labels, name="objective", copy=True)
