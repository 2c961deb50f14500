"""An estimate with its data: the residuals and influence that inference rests on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..estimation.censoring import EVERY_ROW, Selection
from ..estimation.density import kernel_bandwidth, rank_scores
from ..estimation.estimator import Estimate, Influence, summed_influence
from ..estimation.inverse import InverseEstimator
from ..estimation.problem import Problem
from ..estimation.search import SearchRange, search_range_for
from ..sampling.schemes import Sampling
from ..solver.quantile import quantile_fit
from .density import DensityRule, Plane, WindowDensity, copies_on_plane
from .distribution import GroupFits, group_variances
from .score import ScoreProfile, trace_line


@dataclass(frozen=True, eq=False)
class Fit:
    """One fit at one quantile. What follows from its fields is computed on first use."""

    problem: Problem
    estimate: Estimate
    whole_sampling: Sampling  # Of all the model's rows.
    density: DensityRule
    selection: Selection = EVERY_ROW  # Those of them that `problem` has.

    @cached_property
    def sampling(self) -> Sampling:
        return self.selection.sampling(self.whole_sampling)

    @property
    def tau(self) -> float:
        return self.estimate.tau

    @property
    def alpha(self) -> np.ndarray:
        return self.estimate.alpha(self.problem)

    @property
    def is_resolved(self) -> bool:
        """If not, nothing has an error."""
        return self.problem.resolves(self.tau)

    @cached_property
    def resids(self) -> np.ndarray:
        """u = y - D alpha - X beta.

        Without a refit of the controls, an instrument far from zero can shift beta so far that u
        leaves the kernel. Then u is moved back.
        """
        problem, resids = self.problem, self.estimate.residuals(self.problem)
        estimator = self.estimate.uncorrected.estimator
        if not isinstance(estimator, InverseEstimator) or estimator.refit_controls:
            return resids
        offset = problem.explained_by_exog(resids - self.estimate.inner_residuals(problem))
        bandwidth = kernel_bandwidth((resids - offset)[None], problem.weights, self.tau).item()
        is_off_centre = problem.weights @ offset**2 / problem.nobs > (bandwidth / 2) ** 2
        return resids - offset if is_off_centre else resids

    @cached_property
    def parts(self) -> list[tuple[float, np.ndarray, Fit]]:
        """The weight, the rows and the fit of each that a corrected estimate combines."""
        return [
            (weight, rows, Fit(problem, estimate, self.sampling.among(rows), self.density))
            for weight, rows, problem, estimate in self.estimate.parts(self.problem)
        ]

    @property
    def uncorrected(self) -> Fit:
        return self.parts[0][2] if self.parts else self

    @cached_property
    def influence(self) -> Influence:
        """Of (beta, alpha)."""
        if self.parts:
            parts = [(weight, rows, fit.influence) for weight, rows, fit in self.parts]
            return summed_influence(parts, len(self.estimate.params) - self.problem.effects.columns)
        plane = self._plane()
        scores = rank_scores(plane.design, plane.resids[None], self.tau)[0]
        density = self.density.estimate(plane, self.resids)
        influence = self.estimate.influence(self.problem, density, scores)
        return self.density.adjusted(influence, plane.design, self.sampling)

    @cached_property
    def one_way_fits(self) -> list[Fit]:
        """With two-way clusters, the same fit under each way alone, whose variance is a floor."""
        ways = self.whole_sampling.ways
        if len(ways) < 2 or not isinstance(self.density, WindowDensity):
            return []
        return [replace(self, whole_sampling=way) for way in ways]

    @cached_property
    def search_range(self) -> SearchRange:
        return search_range_for(self.problem, self.tau)

    @cached_property
    def score_profile(self) -> ScoreProfile:
        """The score statistic of one effect, which the sets, the J test and the notes share.

        They extend forks of it, so no number depends on what else was asked for.
        """
        if self.parts:
            return self.uncorrected.score_profile
        profile = ScoreProfile(self.problem, self.tau, self.sampling)
        trace_line(profile, self.search_range, self.alpha)
        return profile

    @cached_property
    def memo(self) -> dict[object, Any]:
        """Costly results that other modules keep with the fit, such as its robust sets."""
        return {}

    @cached_property
    def group_fits(self) -> GroupFits:
        """Each is a sample quantile, whose density is taken to be the common one."""
        effects, weights, tau = self.problem.effects, self.problem.weights, self.tau
        values = effects.means(self.problem.outcome, weights) + self.estimate.structural.effects
        shares, plane = weights * effects.leverage(weights), self._plane()
        variances = tau * (1 - tau) * effects.totals(shares**2) * plane.copies
        if self.sampling.ways:
            summands = shares * self.uncorrected.influence.scores
            variances = np.maximum(variances, group_variances(effects, summands, self.sampling))
        return GroupFits(values, np.sqrt(variances) / WindowDensity().mean(plane))

    def instrument_params(self) -> np.ndarray:
        """gamma, for the instruments that the user asked for."""
        problem = self.estimate.estimator.as_asked().projection.applied(self.problem)
        outcome, highest = problem.shifted_outcomes(self.alpha), problem.is_right_skewed
        coefs = quantile_fit(problem.design, outcome, self.tau, highest=highest)[0]
        is_unknown = self.selection.misses_columns(self.problem.design.ncols)[problem.nexog :]
        gamma = (problem.transform @ coefs)[problem.nexog :]
        return np.where(is_unknown if problem is self.problem else is_unknown.all(), np.nan, gamma)

    def exogenous(self) -> Fit:
        """The plain quantile regression of y on [X D], by the same method."""
        problem = self.problem.exogenous
        estimate = self.estimate.exogenous_estimator().fit(problem, self.tau)
        return replace(self, problem=problem, estimate=estimate)

    def _plane(self) -> Plane:
        """The quantile regression of y - D alpha, however the estimate was found."""
        problem = self.problem
        design = solved = self.estimate.moment_design(problem)
        if problem.has_many_effects:
            solved = design.reweighted(problem.untied_weights())
        outcome, start = self.estimate.inner_residuals(problem), np.zeros(design.ncols)
        resids = quantile_fit(solved, outcome, self.tau, start, problem.is_right_skewed)[1]
        return Plane(design, resids, self.tau, copies_on_plane(design, resids, self.sampling))
