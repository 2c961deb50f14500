"""What every estimator answers: an estimate, and the bread and scores of its sandwich."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..solver.regression import Regression
from .influence import Influence
from .problem import Problem
from .projection import Projection


class ErrorDensity(NamedTuple):
    """The density of each row's error at the quantile, and how it was found."""

    values: np.ndarray
    resids: np.ndarray  # y - D alpha - X beta.
    reach: float  # The bandwidth, in the outcome's units.
    is_kernel: bool


class FittedQuantile(NamedTuple):
    """A regression of y - D alpha, on the conditioned columns of `Estimate.instrumented`."""

    coefs: np.ndarray
    effects: np.ndarray  # The absorbed ones, of the demeaned outcome.

    def residuals(self, problem: Problem, alpha: np.ndarray) -> np.ndarray:
        resids = problem.residuals(alpha, self.coefs)
        resids -= problem.effects.by_row(self.effects)
        return resids


def with_effects(
    problem: Problem, tau: float, alpha: np.ndarray, coefs: np.ndarray
) -> FittedQuantile:
    """Each absorbed effect is the tau quantile of what the slopes leave in its group."""
    resids = problem.residuals(alpha, coefs)
    return FittedQuantile(coefs, problem.effects.quantiles(resids, problem.weights, tau))


class Part(NamedTuple):
    """One of the fits that an estimate is a weighted sum of."""

    weight: float
    rows: np.ndarray  # A mask.
    problem: Problem
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """Everything but the data and the quantile that decides a point estimate."""

    projection: Projection

    @abstractmethod
    def fit(self, problem: Problem, tau: float) -> Estimate: ...

    def among(self, rows: np.ndarray) -> Estimator:
        """The same, for some of the rows."""
        sampling = self.projection.sampling.among(rows)
        return replace(self, projection=self.projection._replace(sampling=sampling))

    def as_asked(self) -> Estimator:
        """The same, without a projection that the user did not ask for."""
        return replace(self, projection=self.projection.as_asked())


@dataclass(frozen=True, eq=False)
class Estimate(ABC):
    """A point estimate. It holds nothing as long as the data, so it travels cheaply."""

    estimator: Estimator
    tau: float
    params: np.ndarray  # (beta, alpha), on the user's columns.
    structural: FittedQuantile  # X beta. The instruments' coefficients are zero.
    inner: FittedQuantile  # The inverse method's regression on [X Z].

    @property
    def title(self) -> str:
        """How it is printed, with {} for IVQR(tau)."""
        return "{}"

    @property
    def tuning(self) -> dict[str, float]:
        """Constants that were chosen for it, by name."""
        return {}

    @abstractmethod
    def influence(self, problem: Problem, density: ErrorDensity, scores: np.ndarray) -> Influence:
        """That of (beta, alpha), given the rank scores of y - D alpha on `moment_design`."""

    @abstractmethod
    def refit(self, problem: Problem) -> np.ndarray:
        """`params` for a bootstrap draw, found by the same search as this estimate."""

    @abstractmethod
    def exogenous_estimator(self) -> Estimator:
        """The matching one for a model with nothing endogenous."""

    @property
    def uncorrected(self) -> Estimate:
        """The one fit of all the rows that is behind this estimate."""
        return self

    def parts(self, problem: Problem) -> list[Part]:
        """The fits that it combines, with `uncorrected` first. None, if it is a single fit."""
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
