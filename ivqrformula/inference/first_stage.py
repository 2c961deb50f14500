"""The density-weighted first stage of Alejo, Galvao and Montes-Rojas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..estimation.density import kernel_bandwidth
from ..estimation.influence import summed_influence
from ..estimation.problem import Problem
from ..estimation.selection import EVERY_ROW, Selection
from ..sampling.laws import CHI_SQUARE, Law, TestStatistic
from ..sampling.scheme import Sampling
from .fit import Fit
from .relevance import relevance_statistic
from .sparsity import Sparsity, capped
from .weighted_regression import (
    WeightedRegression,
    allowing_for_second_stage,
    effective_sample_size,
    recentred_kernel,
    weighted_regression,
)
from .window import Window


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The weighted regression of each endogenous column on [X Z].

    Its tests take `positions` among the columns of W, and the endogenous `column`.
    """

    problem: Problem
    whole_sampling: Sampling  # Of all the model's rows.
    selection: Selection  # Those of them that `problem` has.
    tau: float
    density: str  # "window", "kernel", "sparsity" or "given".
    weights: np.ndarray
    regression: WeightedRegression
    adjusted: bool  # Whether it allows for the second stage and for few clusters.
    bandwidth: float | None = None
    cap: float | None = None
    at_edge: bool = False  # Whether a fit behind the weights ended at the edge of its search.
    _robust_tests: dict[tuple[int, ...], TestStatistic] = field(default_factory=dict)

    @cached_property
    def sampling(self) -> Sampling:
        return self.selection.sampling(self.whole_sampling)

    @cached_property
    def supported(self) -> np.ndarray:
        """The columns that the rows with weight can tell apart."""
        supported = self.regression.supported
        return supported & ~self.selection.misses_columns(len(supported))

    @cached_property
    def params(self) -> np.ndarray:
        """A column for each endogenous regressor; NaN where the weighted rows cannot tell."""
        params = self.regression.params
        params = np.where(self.is_exact & (np.abs(params) < self._rounding), 0.0, params)
        return np.where(self.supported[:, None], params, np.nan)

    @cached_property
    def is_exact(self) -> np.ndarray:
        """The coefficients that the rows fix without error, as when nobody is treated at z = 0."""
        return np.column_stack([np.diag(cov) for cov in self.covs]) < self._rounding**2

    @property
    def _rounding(self) -> np.ndarray:
        """A tiny share of the error that each coefficient would have if W explained nothing."""
        transform = self.problem.transform
        variances = np.diag(transform @ np.linalg.solve(self.problem.design.cross, transform.T))
        return 1e-6 * np.outer(np.sqrt(variances), self.problem.endog_variation.std(axis=0))

    @cached_property
    def covs(self) -> list[np.ndarray]:
        """NaN for a column that is fitted without error, whose sandwich would be zero."""
        pairs = zip(self.regression.influences, self.regression.exact, strict=True)
        return [
            influence.cov(self.sampling) + (0 if self.is_resolved and not exact else np.nan)
            for influence, exact in pairs
        ]

    @cached_property
    def law(self) -> Law:
        """It counts only the clusters with a row that has weight."""
        return self.sampling.among(self.weights > 0).law if self.adjusted else CHI_SQUARE

    @property
    def is_resolved(self) -> bool:
        """Weights that are given do not rest on the fit."""
        is_given = self.density == "given" and self.problem.is_identified
        return is_given or self.problem.resolves(self.tau)

    @cached_property
    def effective_nobs(self) -> float:
        weights = self.weights * self.problem.weights
        return effective_sample_size(weights) if self.problem.is_identified else 0.0

    @property
    def crossing_share(self) -> float:
        return float(np.mean(self.weights == 0)) if self.density == "sparsity" else 0.0

    def needs_robust_test(self, tested: int) -> bool:
        """Whether a Wald test of that many instruments leaves too few to place the weights."""
        is_lacking = self.problem.ninstr - tested < self.problem.nendog
        return is_lacking and self.adjusted and self.density in ("window", "kernel")

    def robust_test(self, positions: np.ndarray, column: int) -> TestStatistic:
        key, problem, law = (column, *positions), self.problem, self.sampling.law
        df = problem.ninstr + len(positions) - problem.nendog
        is_lost = self.selection.misses_columns(problem.design.ncols)[positions].any()
        if not (problem.resolves(self.tau) and law.can_test(df)) or is_lost:
            return TestStatistic(np.nan, df)
        if key not in self._robust_tests:
            stat = relevance_statistic(problem, self.tau, self.sampling, positions, column)
            self._robust_tests[key] = TestStatistic(stat, df, law)
        return self._robust_tests[key]


def given_stage(fit: Fit, weights: np.ndarray, adjust: bool = True) -> FirstStage:
    """The first stage with weights that are taken as known."""
    if not fit.problem.is_identified:  # Every number will be NaN, so any weights that work serve.
        weights = np.ones(fit.problem.nobs)
    regression = weighted_regression(fit.problem, weights)
    sample = fit.problem, fit.whole_sampling, fit.selection
    return FirstStage(*sample, fit.tau, "given", weights, regression, adjust)


def mean_stage(problem: Problem, sampling: Sampling) -> FirstStage:
    """The first stage of 2SLS, which is the one with constant weights."""
    ones = np.ones(problem.nobs)
    regression = weighted_regression(problem, ones)
    return FirstStage(
        problem, sampling, EVERY_ROW, np.nan, "given", ones, regression, adjusted=False
    )


def local_stage(fit: Fit, density: str, bandwidth: float | None, adjust: bool) -> FirstStage:
    """The first stage among the rows whose residuals lie near the quantile."""
    if fit.parts:
        stages = [local_stage(part, density, bandwidth, adjust) for _, _, part in fit.parts]
        return _summed(fit, stages)
    problem, tau, resids = fit.problem, fit.tau, fit.resids
    weigh: Callable[[np.ndarray, float], np.ndarray]
    if density == "window":
        window = Window(problem.design, tau, bandwidth)
        weigh, width = window.weights, window.width
    else:
        width = bandwidth or kernel_bandwidth(resids[None], problem.weights, tau).item()
        weigh = recentred_kernel(resids, problem.weights, tau, width)
    stage = given_stage(fit, weigh(resids, tau), adjust)
    regression = stage.regression
    if adjust and fit.is_resolved:
        regression = allowing_for_second_stage(
            problem, regression, weigh, resids, fit.influence, tau, fit.sampling
        )
    return replace(stage, density=density, regression=regression, bandwidth=width)


def _summed(fit: Fit, stages: list[FirstStage]) -> FirstStage:
    """The first stages of a fit's parts, combined as their estimates are."""
    whole, shared = stages[0].regression, len(stages[0].params) - fit.problem.effects.columns
    pairs = list(zip(fit.parts, (stage.regression for stage in stages), strict=True))
    params, supported = whole.params.copy(), whole.supported.copy()
    params[-shared:] = sum(weight * each.params[-shared:] for (weight, _, _), each in pairs)
    supported[-shared:] = np.all([each.supported[-shared:] for _, each in pairs], axis=0)
    influences = [
        summed_influence(
            [(weight, rows, each.influences[at]) for (weight, rows, _), each in pairs], shared
        )
        for at in range(fit.problem.nendog)
    ]
    regression = whole._replace(params=params, influences=influences, supported=supported)
    return replace(stages[0], regression=regression)


def sparsity_stage(fit: Fit, found: Sparsity, cap: float | None, adjust: bool) -> FirstStage:
    """The first stage with the paper's weights."""
    stage = given_stage(fit, capped(found.values, fit.problem.weights, cap), adjust)
    return replace(
        stage, density="sparsity", bandwidth=found.bandwidth, cap=cap, at_edge=found.at_edge
    )
