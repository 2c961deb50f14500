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
from ..formula.specification import Specification
from ..inference.bootstrap import bootstrap_draws, bootstrap_scale, drawn_cov, drawn_errors
from ..inference.groups import NO_GROUPS, Combination, GroupFits, dummy_coefficients
from ..inference.influence import (
    Influence,
    centred_residuals,
    exact_residuals,
    influence_of,
    thinned_window,
)
from ..inference.strength import first_stage_f
from ..inference.window import Window
from ..parallel import in_jobs
from .restrictions import Linear
from .tidy import tidy

_ROWS_AT_ONCE = 10_000  # Each takes a number for every bootstrap draw.


@dataclass(frozen=True, eq=False)
class Record:
    """One fit at one quantile. What follows from its fields is computed on first use."""

    design: Specification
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
    def is_resolved(self) -> bool:
        """If not, nothing has an error."""
        return self.design.problem.resolves(self.tau)

    @property
    def single_threaded(self) -> bool:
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
        if not self.is_resolved:
            return np.full((len(self.estimate.params),) * 2, np.nan)
        if self.draws is not None:
            return self._drawn_cov(np.eye(self.draws.shape[1]))
        return self.influence.cov(self.clusters)

    @cached_property
    def strength(self) -> float:
        """The first-stage F statistic of the estimator's instruments, among the rows near tau."""
        # A least-squares fit overstates its own strength. A jackknifed one does not.
        is_honest = self.estimate.settings.projection == "jackknife"
        shape = Window(self.problem.design, self.tau).relative_density(self.centred[0])
        problem = self.problem.jackknifed if is_honest else self.problem
        return first_stage_f(problem, shape, self.clusters)

    @cached_property
    def group_fits(self) -> GroupFits:
        """Their errors take the rows as independent, and their density as the common one."""
        effects, weights, tau = self.problem.effects, self.problem.weights, self.tau
        means = effects.means(self.design.dependent.to_numpy()[:, 0], weights)
        whole, exact = exact_residuals(self.problem, self.estimate)
        density = thinned_window(whole, exact, tau).mean_density(exact)
        variances = tau * (1 - tau) * effects.totals((weights * effects.leverage(weights)) ** 2)
        return GroupFits(means + self.estimate.effects, np.sqrt(variances) / density)

    def groups_in(self, combination: Combination) -> GroupFits:
        return self.group_fits if combination.groups.shape[1] else NO_GROUPS

    def values_of(self, combination: Combination) -> np.ndarray:
        slopes, groups = combination
        return slopes @ self.estimate.params + groups @ self.groups_in(combination).values

    def cov_of(self, combination: Combination) -> np.ndarray:
        rows, groups = combination.slopes, self.groups_in(combination)
        if self.draws is not None and self.is_resolved:
            return self._drawn_cov(rows) + combination.group_cov(groups, groups)
        return rows @ self._whole_cov @ rows.T + combination.group_cov(groups, groups)

    def _drawn_cov(self, rows: np.ndarray) -> np.ndarray:
        assert self.draws is not None
        scale = bootstrap_scale(lambda each: self.influence.cov(each), rows, self.clusters)
        return drawn_cov(self.draws @ rows.T * scale, self.options.bootstrap_errors)

    def errors_of(self, combination: Combination) -> np.ndarray:
        rows, added = combination.slopes, combination.group_variances(self.groups_in(combination))
        if self.draws is None or not self.is_resolved:
            variances = np.einsum("nk,nk->n", rows @ self._whole_cov, rows)
            return np.sqrt(np.maximum(variances, 0) + added)
        parts = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        scale = bootstrap_scale(lambda each: self.influence.cov(each), rows, self.clusters)
        errors = scale * np.concatenate(
            [drawn_errors(self.draws @ part.T, self.options.bootstrap_errors) for part in parts]
        )
        return np.sqrt(errors**2 + added)

    def combined(self, linear: Linear, level: float = 0.95) -> pd.DataFrame:
        """The tidy frame of linear combinations of the coefficients."""
        combination = coefficients(self.design).combined(linear.rows)
        values = self.values_of(combination) + linear.constants
        return tidy(values, self.errors_of(combination), linear.labels, self.clusters, level)

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """The tidy frame of the coefficients."""
        each, names = coefficients(self.design), self.design.all_names
        return tidy(self.values_of(each), self.errors_of(each), names, self.clusters, level)


def coefficients(design: Specification) -> Combination:
    """Each coefficient that has a name."""
    if design.listed_names is None:
        count = design.nhidden + len(design.param_names)
        return Combination.of_slopes(np.eye(count)[design.nhidden :])
    is_slope = np.isin(design.all_names, design.param_names)
    return dummy_coefficients(is_slope, design.group_means)


def fit_records(design: Specification, taus: list[float], given: FitOptions) -> list[Record]:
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
    resolved = [each for each in records if each.is_resolved]
    if not resolved:
        return records
    draws = _draws(resolved, seeds)
    solved = np.flatnonzero(np.isfinite(draws).all(axis=(1, 2)))
    kept = tuple(seeds[at] for at in solved)
    by_tau = {each.tau: draws[solved, at] for at, each in enumerate(resolved)}
    return [replace(each, draws=by_tau.get(each.tau), seeds=kept) for each in records]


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
