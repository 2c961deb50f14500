"""The record of a first stage, and how a fit's record gives one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from .. import options
from ..errors import OptionError, listing
from ..estimation.clusters import cluster_count, renumbered
from ..estimation.density import kernel_bandwidth
from ..estimation.scores import wald_statistic
from ..formula.specification import Specification
from ..inference.first_stage import (
    WeightedFit,
    allowing_for_second_stage,
    effective_sample_size,
    recentred_kernel,
    weighted_fit,
)
from ..inference.groups import Combination, GroupFits
from ..inference.reference import spare_clusters
from ..inference.relevance import relevance_statistic
from ..inference.sparsity import DEFAULT_CAP, Sparsity, capped, sparsity_weights
from ..inference.window import Window
from ..kinds import DensityName
from ..parallel import in_jobs, limited
from .record import Record
from .resolution import unresolved
from .statistics import wald_test
from .tidy import listed_coefficients, tidy


@dataclass(frozen=True, eq=False)
class Stage:
    """The density-weighted regression of each endogenous column on [X Z]."""

    design: Specification
    clusters: np.ndarray | None
    tau: float
    density: str
    weights: np.ndarray
    fit: WeightedFit
    adjusted: bool = True  # Whether it allows for the second stage and for few clusters.
    bandwidth: float | None = None
    cap: float | None = None
    at_edge: bool = False
    single_threaded: bool = False  # Whether the fit was told to keep to one thread.
    _robust_tests: dict[tuple[int, ...], WaldTestStatistic] = field(default_factory=dict)

    @cached_property
    def params(self) -> np.ndarray:
        """A column for each endogenous regressor; NaN where the weighted rows cannot tell."""
        return np.where(self.fit.supported[:, None], self.fit.params, np.nan)

    @cached_property
    def covs(self) -> list[np.ndarray]:
        """NaN for a column that is fitted without error, whose sandwich would be zero."""
        pairs = zip(self.fit.influences, self.fit.exact, strict=True)
        return [
            each.cov(self.clusters) + (0 if self.is_resolved and not exact else np.nan)
            for each, exact in pairs
        ]

    @property
    def is_resolved(self) -> bool:
        """Weights that are given do not rest on the fit."""
        return self.density == "given" or self.design.problem.resolves(self.tau)

    @cached_property
    def effective_nobs(self) -> float:
        return effective_sample_size(self.weights * self.design.problem.weights)

    @property
    def crossing_share(self) -> float:
        return float(np.mean(self.weights == 0)) if self.density == "sparsity" else 0.0

    @cached_property
    def reference_clusters(self) -> np.ndarray | None:
        """The clusters that the reference law counts: those with a row that has weight."""
        if self.clusters is None or not self.adjusted:
            return None
        return renumbered(self.clusters[self.weights > 0])

    def frame(self, column: int, level: float = 0.95) -> pd.DataFrame:
        """The tidy frame of one endogenous column's first stage, with Wald p-values."""
        each, groups = self.coefficients(column)
        values, errors = each.estimates(self.fit.params[:, column], self.covs[column], groups)
        names = self.design.control_names + self.design.instrument_names
        frame = tidy(values, errors, names, self.reference_clusters, level)
        frame[each.slopes[:, ~self.fit.supported].any(axis=1)] = np.nan
        return frame

    def coefficients(self, column: int) -> tuple[Combination, GroupFits]:
        design, resids = self.design, self.fit.resids[:, column]
        weights, endog = self.weights * design.problem.weights, design.endog.to_numpy()[:, column]
        return listed_coefficients(design, design.instruments, weights, endog, resids)

    def trusted_frame(self, column: int, level: float = 0.95) -> pd.DataFrame:
        """The same, with the instruments' p-values from the robust test where they need it."""
        frame = self.frame(column, level)
        if self.rests_on_robust(1):
            for at in instrument_positions(self.design, None):
                frame.loc[self.design.first_stage_names[at], "pvalue"] = self.robust_test(
                    at[None], column
                ).pval
        return frame

    def lacks_instruments(self, tested: int) -> bool:
        """Whether a test of that many instruments leaves out too few to identify the model."""
        return self.design.problem.ninstr - tested < self.design.problem.nendog

    def rests_on_robust(self, tested: int) -> bool:
        return (
            self.density in ("window", "kernel")
            and self.adjusted
            and self.lacks_instruments(tested)
        )

    def wald_test(self, positions: np.ndarray, column: int, note: str = "") -> WaldTestStatistic:
        cov = self.covs[column][np.ix_(positions, positions)]
        stat, df = wald_statistic(self.params[positions, column], cov), len(positions)
        title, clusters = (
            f"First-stage Wald test at tau = {self.tau:g}{note}",
            self.reference_clusters,
        )
        if clusters is not None and cluster_count(clusters) <= df:  # Singular, so no law applies.
            stat, clusters = np.nan, None
        return wald_test(stat, self._null(positions, column), df, clusters, title)

    def robust_test(self, positions: np.ndarray, column: int) -> WaldTestStatistic:
        key, problem, clusters = (column, *positions), self.design.problem, self.clusters
        if not self.design.problem.resolves(self.tau):
            return InvalidTestStatistic(unresolved(self.design), name="First-stage test")
        if key not in self._robust_tests:
            if clusters is not None:
                spare_clusters(clusters, problem.ninstr + len(positions) - problem.nendog)
            with limited(single_threaded=self.single_threaded):
                stat, df = relevance_statistic(problem, self.tau, clusters, positions, column)
            title = f"Identification-robust first-stage test at tau = {self.tau:g}"
            null = self._null(positions, column)
            self._robust_tests[key] = wald_test(stat, null, df, clusters, title)
        return self._robust_tests[key]

    def _null(self, positions: np.ndarray, column: int) -> str:
        names = listing(self.design.first_stage_names[at] for at in positions)
        return f"No effect on {self.design.endog_names[column]} of {names}"


def given_stage(record: Record, weights: np.ndarray, adjust: bool = True) -> Stage:
    """The first stage with weights that are taken as known."""
    fit = weighted_fit(record.problem, weights)
    return Stage(
        record.design,
        record.clusters,
        record.tau,
        "given",
        weights,
        fit,
        adjust,
        single_threaded=record.single_threaded,
    )


def mean_stage(design: Specification, clusters: np.ndarray | None) -> Stage:
    """The first stage of 2SLS, which is the one with constant weights."""
    ones = np.ones(design.problem.nobs)
    return Stage(design, clusters, np.nan, "given", ones, weighted_fit(design.problem, ones), False)


def local_stage(
    record: Record, density: str = "window", bandwidth: float | None = None, adjust: bool = True
) -> Stage:
    """The first stage among the rows whose residuals lie near the quantile."""
    problem, tau, resids = record.problem, record.tau, record.centred[0]
    weigh: Callable[[np.ndarray, float], np.ndarray]
    if density == "window":
        window = Window(problem.design, tau, bandwidth)
        weigh, width = window.weights, window.width
    else:
        width = bandwidth or kernel_bandwidth(resids[None], problem.weights, tau).item()
        weigh = recentred_kernel(resids, problem.weights, tau, width)
    weights = weigh(resids, tau)
    fit = weighted_fit(problem, weights)
    if adjust and record.is_resolved:
        fit = allowing_for_second_stage(
            problem, fit, weigh, resids, record.influence, tau, record.clusters
        )
    return Stage(
        record.design,
        record.clusters,
        tau,
        density,
        weights,
        fit,
        adjust,
        width,
        single_threaded=record.single_threaded,
    )


def sparsity_stage(
    record: Record, found: Sparsity, cap: float | None = DEFAULT_CAP, adjust: bool = True
) -> Stage:
    """The first stage with the paper's weights."""
    weights = capped(found.values, record.problem.weights, cap)
    stage = given_stage(record, weights, adjust)
    return replace(
        stage, density="sparsity", bandwidth=found.bandwidth, cap=cap, at_edge=found.at_edge
    )


def default_stages(records: Sequence[Record], density: str) -> list[Stage]:
    """Each fit's first stage, with the density's default bandwidth and cap."""
    problem, given = records[0].design.instrumented("a first stage"), records[0].options
    if options.choice(density, "density", get_args(DensityName)) != "sparsity":
        return [local_stage(record, density) for record in records]
    tasks = [(problem, record.estimate) for record in records]
    label = "First stages" if given.progress else None
    found = in_jobs(sparsity_weights, tasks, given.n_jobs, label)
    return [sparsity_stage(*pair) for pair in zip(records, found, strict=True)]


def endog_column(design: Specification, name: str | None) -> int:
    """Which endogenous column is meant."""
    return design.endog_names.index(options.one_of(name, design.endog_names, "endog"))


def instrument_positions(design: Specification, instruments: Any) -> np.ndarray:
    """Where the named instruments (by default, all) stand among the columns of W."""
    known = design.instrument_names
    if instruments is None:
        instruments = known
    elif isinstance(instruments, str) or not np.iterable(instruments):
        instruments = [instruments]
    # A term's name stands for all its columns, and spaces in it do not matter.
    groups = {**design.instrument_terms, **{name: [name] for name in known}}
    unspaced = {name.replace(" ", ""): name for name in design.instrument_terms}
    found: set[str] = set()
    for name in instruments:
        if isinstance(name, str) and name not in groups:
            name = unspaced.get(name.replace(" ", ""), name)
        found.update(groups[options.choice(name, "instrument", list(groups))])
    if not found:
        raise OptionError(f"Name at least one instrument of: {listing(known)}.")
    return design.problem.nexog + np.array(sorted(map(known.index, found)))
