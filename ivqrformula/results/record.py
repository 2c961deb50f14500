"""The record of a fit: what results, processes, comparisons and the explorer all read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .. import options
from ..errors import OptionError
from ..estimation.estimate import Estimate, Settings, estimate
from ..estimation.problem import Problem
from ..fit_options import FitOptions
from ..formula.design import Design
from ..inference.bootstrap import bootstrap_draws, drawn_cov, drawn_errors
from ..inference.influence import Influence, centred_residuals, influence_of
from ..inference.strength import first_stage_f
from ..inference.window import Window
from ..parallel import in_jobs
from .restrictions import Linear
from .tidy import tidy

_ROWS_AT_ONCE = 10_000  # Each takes a number for every bootstrap draw.


@dataclass(frozen=True, eq=False)
class Record:
    """One fit at one quantile. What follows from its fields is computed on first use."""

    design: Design
    estimate: Estimate
    options: FitOptions
    clusters: np.ndarray | None = None
    draws: np.ndarray | None = None  # The bootstrap's estimates, a row for each draw.
    seeds: tuple[np.random.SeedSequence, ...] = ()  # Of those draws.

    @property
    def problem(self) -> Problem:
        return self.design.problem

    @property
    def tau(self) -> float:
        return self.estimate.tau

    @property
    def params(self) -> np.ndarray:
        """The coefficients that have names."""
        return self.estimate.params[self.design.nhidden :]

    @property
    def alpha(self) -> np.ndarray:
        return self.estimate.alpha(self.problem)

    @property
    def alone(self) -> bool:
        """Whether work on this fit must keep to one thread."""
        return self.options.n_jobs == 1

    @cached_property
    def centred(self) -> tuple[np.ndarray, bool]:
        """The residuals that densities are taken from, and whether they were recentred."""
        return centred_residuals(self.problem, self.estimate)

    @cached_property
    def influence(self) -> Influence:
        density, width = self.options.cov_density, self.options.cov_bandwidth
        return influence_of(
            self.problem, self.estimate, self.centred[0], density, width, self.clusters
        )

    @cached_property
    def cov(self) -> np.ndarray:
        """Of `params`."""
        return self._whole_cov[self.design.nhidden :, self.design.nhidden :]

    @cached_property
    def _whole_cov(self) -> np.ndarray:
        if self.draws is not None:
            return drawn_cov(self.draws, self.options.bootstrap_errors)
        return self.influence.cov(self.clusters)

    @cached_property
    def strength(self) -> float:
        """The first-stage F statistic of the estimator's instruments, among the rows near tau."""
        # A least-squares fit overstates its own strength. A jackknifed one does not.
        is_honest = self.estimate.settings.projection == "jackknife"
        shape = Window(self.problem.design, self.tau).shape(self.centred[0])
        problem = self.problem.jackknifed if is_honest else self.problem
        return first_stage_f(problem, shape, self.clusters)

    def widened(self, rows: np.ndarray) -> np.ndarray:
        """Combinations of `params`, as combinations of all the coefficients."""
        return np.pad(rows, [(0, 0), (len(self.estimate.params) - rows.shape[1], 0)])

    def cov_of(self, rows: np.ndarray) -> np.ndarray:
        """The covariance of linear combinations of the coefficients."""
        if self.draws is not None:
            return drawn_cov(self.draws @ self.widened(rows).T, self.options.bootstrap_errors)
        return rows @ self.cov @ rows.T

    def errors_of(self, rows: np.ndarray) -> np.ndarray:
        """The standard error of each linear combination of the coefficients."""
        rows = self.widened(rows)
        if self.draws is None:
            return np.sqrt(np.maximum(np.einsum("nk,nk->n", rows @ self._whole_cov, rows), 0))
        parts = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        return np.concatenate(
            [drawn_errors(self.draws @ part.T, self.options.bootstrap_errors) for part in parts]
        )

    def combined(self, linear: Linear, level: float = 0.95) -> pd.DataFrame:
        """The tidy frame of linear combinations of the coefficients."""
        values = linear.rows @ self.params + linear.constants
        return tidy(values, self.errors_of(linear.rows), linear.labels, self.clusters, level)

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """The tidy frame of the coefficients."""
        errors = np.sqrt(np.diag(self.cov))
        return tidy(self.params, errors, self.design.param_names, self.clusters, level)


def fit_records(design: Design, taus: list[float], given: FitOptions) -> list[Record]:
    """Estimate the model at each quantile. A bootstrap draws once for all of them."""
    problem, settings = design.problem, given.settings(design.endog_names, design.instrument_names)
    clusters, seed = design.cluster_codes(given.clusters), options.seed_sequence(given.seed)
    tasks = [(problem, tau, settings) for tau in taus]
    label = "Quantiles" if given.progress and len(taus) > 1 else None
    fits = in_jobs(estimate, tasks, given.n_jobs, label)
    records = [Record(design, fit, given, clusters) for fit in fits]
    if given.cov_kind != "bootstrap":
        return records
    seeds = seed.spawn(given.reps)
    draws = _draws(records, seeds)
    solved = np.flatnonzero(np.isfinite(draws).all(axis=(1, 2)))
    kept = tuple(seeds[at] for at in solved)
    return [replace(each, draws=draws[solved, at], seeds=kept) for at, each in enumerate(records)]


def exogenous_twins(records: Sequence[Record]) -> list[Record]:
    """Plain quantile regressions of y on [X D], with the same options and bootstrap weights."""
    design = records[0].design
    design, twins = replace(design, problem=design.instrumented("an exogeneity test").exogenous), []
    for record in records:
        settings = Settings(record.estimate.settings.method, bandwidth=record.estimate.bandwidth)
        fit = estimate(design.problem, record.tau, settings)
        twins.append(Record(design, fit, record.options, record.clusters))
    if not records[0].seeds:
        return twins
    draws = _draws(twins, list(records[0].seeds))
    return [replace(twin, draws=draws[:, at]) for at, twin in enumerate(twins)]


def _draws(records: Sequence[Record], seeds: list[np.random.SeedSequence]) -> np.ndarray:
    first, fits = records[0], [record.estimate for record in records]
    if first.options.bootstrap_errors == "sd":  # It rests on the far draws, so each searches all.
        fits = [replace(fit, trace=None) for fit in fits]
    n_jobs, progress = first.options.n_jobs, first.options.progress
    return bootstrap_draws(first.problem, fits, first.clusters, seeds, n_jobs, progress)


def objective_curve(record: Record) -> pd.Series:
    """The objective at every trial value of alpha."""
    trace, names = record.estimate.trace, record.design.endog_names
    if trace is None:
        raise OptionError("Only method='inverse' with an endogenous regressor has a profile.")
    index = pd.MultiIndex.from_arrays(list(trace.alphas.T), names=names)
    labels = index.get_level_values(0) if len(names) == 1 else index
    return pd.Series(trace.values, labels, name="objective", copy=True)
