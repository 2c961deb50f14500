"""What every estimator returns: a point estimate and its influence function.

An `Estimator` holds the options, and its `fit` gives an `Estimate`. Given the density of the errors
at the quantile, the estimate gives its `Influence`, from which every analytic covariance follows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..sampling.schemes import Sampling
from ..solver.regression import Regression
from .problem import Problem, Projection


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """Everything but the data and the quantile that decides a point estimate."""

    projection: Projection

    @abstractmethod
    def fit(self, problem: Problem, tau: float) -> Estimate: ...

    def among(self, rows: np.ndarray) -> Estimator:
        """The same estimator, for a subsample."""
        sampling = self.projection.sampling.among(rows)
        return replace(self, projection=self.projection._replace(sampling=sampling))

    def as_asked(self) -> Estimator:
        """The same estimator, without any projection that the user did not ask for."""
        return replace(self, projection=self.projection.as_asked())


@dataclass(frozen=True, eq=False)
class Estimate(ABC):
    """A point estimate. It holds no array as long as the data, so it is cheap to pickle."""

    estimator: Estimator
    tau: float
    params: np.ndarray  # (beta, alpha), on the user's columns.
    structural: FittedQuantile  # X beta. The instruments' coefficients are zero.
    inner: FittedQuantile  # The inverse method's regression on [X Z].

    @property
    def title(self) -> str:
        """The estimator's printed name, with {} standing for IVQR(tau)."""
        return "{}"

    @property
    def tuning(self) -> dict[str, float]:
        """The tuning constants that were chosen for this estimate, by name."""
        return {}

    @abstractmethod
    def influence(self, problem: Problem, density: ErrorDensity, scores: np.ndarray) -> Influence:
        """The influence function of (beta, alpha).

        `scores` are the rank scores of y - D alpha on `moment_design`.
        """

    @abstractmethod
    def refit(self, problem: Problem) -> np.ndarray:
        """`params` for a bootstrap draw, found by the same search as this estimate."""

    @abstractmethod
    def exogenous_estimator(self) -> Estimator:
        """The matching estimator for a model with no endogenous regressor."""

    @property
    def uncorrected(self) -> Estimate:
        """The fit on the whole sample, before any bias correction."""
        return self

    def parts(self, problem: Problem) -> list[Part]:
        """The fits that this estimate combines, with `uncorrected` first. A single fit has none."""
        return []

    def moment_design(self, problem: Problem) -> Regression:
        """The columns that the estimator makes orthogonal to its scores."""
        return self.instrumented(problem).design

    def instrumented(self, problem: Problem) -> Problem:
        """The problem with the instruments that the estimator uses."""
        return self.estimator.projection.applied(problem)

    def alpha(self, problem: Problem) -> np.ndarray:
        return self.params[problem.nexog :]

    def inner_residuals(self, problem: Problem) -> np.ndarray:
        """y - D alpha - X beta - Z gamma."""
        return self.inner.residuals(self.instrumented(problem), self.alpha(problem))

    def residuals(self, problem: Problem) -> np.ndarray:
        """u = y - D alpha - X beta."""
        return self.structural.residuals(self.instrumented(problem), self.alpha(problem))


class Part(NamedTuple):
    """One of the fits that an estimate is a weighted sum of."""

    weight: float
    rows: np.ndarray  # A mask of its observations.
    problem: Problem
    estimate: Estimate


class FittedQuantile(NamedTuple):
    """A regression of y - D alpha, on the conditioned columns of `Estimate.instrumented`."""

    coefs: np.ndarray
    effects: np.ndarray  # The absorbed fixed effects, for the demeaned outcome.

    def residuals(self, problem: Problem, alpha: np.ndarray) -> np.ndarray:
        resids = problem.residuals(alpha, self.coefs)
        resids -= problem.effects.by_observation(self.effects)
        return resids


def with_effects(
    problem: Problem, tau: float, alpha: np.ndarray, coefs: np.ndarray
) -> FittedQuantile:
    """The fit with its absorbed effects: each group's tau-th quantile of y - D alpha - W coefs."""
    resids = problem.residuals(alpha, coefs)
    return FittedQuantile(coefs, problem.effects.quantiles(resids, problem.weights, tau))


class ErrorDensity(NamedTuple):
    """The density of each observation's error at the quantile, and how it was estimated."""

    values: np.ndarray
    resids: np.ndarray  # y - D alpha - X beta.
    bandwidth: float  # In the outcome's units.
    is_kernel: bool


class Influence(NamedTuple):
    """An influence function: estimate - truth ≈ bread @ sum(weight_i * w_i * score_i).

    The sum is over the observations, and w_i is a row of `design`.
    """

    design: Regression
    bread: np.ndarray
    scores: np.ndarray
    density: np.ndarray  # Each observation's weight in the Jacobian behind the bread.
    indicator_tau: float | None = None  # Set where scores are tau - 1{u < 0}.
    first_step: FirstStep | None = None
    adjusted: bool = False  # For small samples. If not, it gives the sandwich of linearmodels.

    def of(self, rows: np.ndarray) -> Influence:
        """The influence of linear combinations of the estimates."""
        step = self.first_step and self.first_step._replace(slopes=rows @ self.first_step.slopes)
        return self._replace(bread=rows @ self.bread, first_step=step)

    def with_first_step(
        self, problem: Problem, sampling: Sampling, coefs: np.ndarray | None = None
    ) -> Influence:
        """With the sampling error of the problem's instruments, if those are estimated."""
        corrected_for = sampling if self.adjusted else None
        rows = problem.first_step(self.design, self.scores, corrected_for, coefs)
        if rows is None:
            return self
        steps = [FirstStep(self.bread, rows), *filter(None, [self.first_step])]
        step = FirstStep(*(np.hstack(parts) for parts in zip(*steps, strict=True)))
        return self._replace(first_step=step, indicator_tau=None)

    def cov(self, sampling: Sampling) -> np.ndarray:
        """The sandwich covariance, bread @ Var(sum of the scores) @ bread', under `sampling`."""
        cov = sampling.over_ways(self._one_way, floored=self.adjusted)
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return cov

    def contributions(self) -> np.ndarray:
        """What each observation adds to the sampling error of each estimate."""
        rows = self.design.matrix @ self.bread.T
        rows *= (self.design.weights * self.scores)[:, None]
        if self.first_step is not None:
            rows += self.first_step.rows @ self.first_step.slopes.T
        return rows

    def partial_leverages(self, clusters: np.ndarray) -> np.ndarray:
        """Each cluster's share of the variation that identifies each estimate.

        These are the partial leverages of MacKinnon, Nielsen and Webb (2023), in a row for each
        estimate.
        """
        design = self.design
        squares = (design.weights * (design.matrix @ row) ** 2 for row in self.bread)
        totals = np.array([np.bincount(clusters, each) for each in squares])
        return totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)

    def _one_way(self, way: Sampling) -> np.ndarray:
        design, tau = self.design, self.indicator_tau
        if tau is not None and way.knows_variance(design):
            meat = tau * (1 - tau) * design.cross
        else:
            meat = way.design_meat(design, self.scores)
        cov = self.bread @ meat @ self.bread.T
        if self.first_step is not None:
            slopes, rows = self.first_step
            summands = design.weights * self.scores
            between = design.transposed @ (way.neighbour_sums(rows) * summands[:, None])
            cov += (2 * self.bread @ between + slopes @ way.meat(rows)) @ slopes.T
        return (cov + cov.T) / 2


class FirstStep(NamedTuple):
    """The sampling error that an earlier estimate passes on (Newey 1984): `slopes @ sum(rows)`."""

    slopes: np.ndarray
    rows: np.ndarray  # What each observation adds to the earlier estimate's sampling error.


def brownian_bridge(taus: np.ndarray) -> np.ndarray:
    """min(s, t) - s t: the covariance of one observation's scores at the quantiles s and t."""
    return np.minimum.outer(taus, taus) - np.outer(taus, taus)


def summed_influence(
    parts: Sequence[tuple[float, np.ndarray, Influence]], shared: int
) -> Influence:
    """The influence function of a weighted sum of fits, each on a mask of the observations.

    The first fit uses every observation. Only the last `shared` estimates are summed, and the
    others are those of the first fit.
    """
    whole = parts[0][2]
    rows = whole.contributions()
    rows[:, -shared:] *= parts[0][0]
    for weight, mask, influence in parts[1:]:
        rows[mask, -shared:] += weight * influence.contributions()[:, -shared:]
    ones = np.ones(len(rows))
    design = Regression(sparse.csr_array(rows), ones)
    return Influence(design, np.eye(design.ncols), ones, whole.density, adjusted=whole.adjusted)
