"""The arrays of an IVQR model, and the instruments that an estimator uses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..errors import EstimationError
from ..sampling.schemes import INDEPENDENT, Sampling
from ..solver.effects import Effects
from ..solver.regression import Regression

_MANY_GROUPS = 20
_NUDGE = 1e-3  # Too little to matter as a weight, and enough for the solvers to see.
# Each spare instrument adds noise to the objective, which moves its minimum and which the sandwich
# does not see. With more than these, a 95% interval covers about 90%.
_MOST_SPARE = 2


@dataclass(frozen=True, eq=False)
class Problem:
    """Outcome y, endogenous D, and W = [X Z] in conditioned columns.

    A coefficient vector b on the conditioned columns is `transform @ b` on the user's. The
    transform is upper triangular, so the instruments' block maps to the instruments' block.
    """

    outcome: np.ndarray
    endog: np.ndarray
    net_outcome: np.ndarray  # Less its mean in each absorbed group, like the next and the design.
    net_endog: np.ndarray
    design: Regression
    transform: np.ndarray
    nexog: int
    group_size: int  # The rows that share the typical row's effect, absorbed or with a dummy.
    is_identified: bool = True  # False where censoring hides the quantile that is being fitted.

    @property
    def nobs(self) -> int:
        return self.design.nobs

    @property
    def nendog(self) -> int:
        return self.endog.shape[1]

    @property
    def ninstr(self) -> int:
        return self.design.ncols - self.nexog

    @property
    def weights(self) -> np.ndarray:
        return self.design.weights

    @property
    def effects(self) -> Effects:
        return self.design.effects

    @cached_property
    def has_constant(self) -> bool:
        """Whether X spans a constant: by an intercept, a full set of dummies, or effects."""
        miss = np.abs(self.explained_by_exog(np.ones(self.nobs)) - 1).max()
        return self.effects.count > 0 or bool(miss < 1e-8)

    @cached_property
    def has_tied_endog(self) -> bool:
        """Whether D repeats values, as a treatment dummy or years of schooling do."""
        return any(len(np.unique(column)) < len(column) for column in self.endog[:10_000].T)

    @cached_property
    def controls(self) -> Regression:
        """The regression on X alone."""
        return Regression(self.design.matrix[:, : self.nexog], self.weights, self.effects)

    @cached_property
    def mean_first_stage(self) -> np.ndarray:
        """Least-squares coefficients of D on W."""
        return self.design.least_squares(self.net_endog)

    @cached_property
    def endog_variation(self) -> np.ndarray:
        """What X leaves of D."""
        return self.net_endog - self.explained_by_exog(self.net_endog)

    @cached_property
    def projected(self) -> Problem:
        """The same model with the least-squares fit of D on W as its instruments."""
        fitted = self.design.matrix @ self.mean_first_stage
        design, transform = self._exog_beside(fitted)
        return replace(self, design=design, transform=transform)

    def jackknifed(self, sampling: Sampling) -> Problem:
        """The same, with the part of its own row or cluster taken out of each row's fit.

        With many instruments that part carries enough of the row's error to bias the estimate.
        """
        last = self._last_jackknife.get(sampling)
        if last is None:
            weights, fitted = self.weights, self.design.matrix @ self.mean_first_stage
            for column, summands in zip(fitted.T, self.endog_variation.T * weights, strict=True):
                column -= sampling.own_fit(self.design, summands, weights)
                column += sampling.own_fit(self.controls, summands, weights)
            design, transform = self._exog_beside(fitted)
            last = replace(self, design=design, transform=transform)
            self._last_jackknife.clear()
            self._last_jackknife[sampling] = last
        return last

    @cached_property
    def _last_jackknife(self) -> dict[Sampling, Problem]:
        return {}

    @cached_property
    def exogenous(self) -> Problem:
        """The plain quantile regression of y on [X D]."""
        if not self.nendog:
            return self
        design, transform = self._exog_beside(self.net_endog)
        return replace(
            self,
            endog=self.endog[:, :0],
            net_endog=self.net_endog[:, :0],
            design=design,
            transform=transform,
            nexog=design.ncols,
        )

    @cached_property
    def pilot(self) -> Problem:
        """A subsample on which a first look is cheap, or the problem itself if that is small."""
        size = max(10_000, 200 * self.design.ncols)
        if self.nobs < 4 * size:
            return self
        # Long rows are the ones a rare dummy depends on, so they are drawn more often.
        importance = self.weights * (self.design.storage.reach**2 / self.design.ncols + 1)
        chances = np.minimum(1, size * importance / importance.sum())
        rows, chances = self.effects.subsample(chances, np.random.default_rng(0).random(self.nobs))
        if len(rows) == self.nobs:
            return self
        weights = self.weights[rows] / chances
        design = self.design.take(rows, weights / weights.mean())
        return replace(
            self,
            outcome=self.outcome[rows],
            endog=self.endog[rows],
            net_outcome=self.net_outcome[rows],
            net_endog=self.net_endog[rows],
            design=design,
        )

    @cached_property
    def is_right_skewed(self) -> bool:
        """It picks the highest of tied planes or the lowest, so that -y gets the mirror image."""
        left = self._outcome_variation()
        return bool(np.einsum("n,n,n,n", self.weights, left, left, left) > 0)

    @property
    def has_many_effects(self) -> bool:
        """Absorbed, or as dummies. Each group's quantile may be an interval, so many planes tie."""
        return self.effects.count > 0 or self.nobs >= _MANY_GROUPS * self.group_size

    def untied_weights(self) -> np.ndarray:
        """The weights, nudged so that one plane is best, whatever the rows' order, the outcome's
        sign and units, and the way that the effects are written."""
        sizes = np.abs(self._outcome_variation())
        return self.weights * (1 + _NUDGE * sizes / (sizes + sizes.mean() + 1e-300))

    def resolves(self, tau: float) -> bool:
        """Whether a group's tau quantile can be anything but its lowest or highest row."""
        return self.is_identified and min(tau, 1 - tau) * self.group_size > 1 + 1e-9

    def reweighted(self, factors: np.ndarray) -> Problem:
        """The same rows with their weights multiplied by `factors`."""
        return replace(self, design=self.design.reweighted(self.weights * factors))

    def holding(self, column: int, value: float) -> Problem:
        """The model of the other endogenous columns, with the effect of this one held at
        `value`."""
        return replace(
            self,
            outcome=self.outcome - value * self.endog[:, column],
            endog=np.delete(self.endog, column, axis=1),
            net_outcome=self.net_outcome - value * self.net_endog[:, column],
            net_endog=np.delete(self.net_endog, column, axis=1),
        )

    def within(self, density: np.ndarray) -> Problem:
        """The problem for a regression weighted by `density`, with no effects left in it."""
        weights = self.weights * density
        design = self.design.within(weights)
        if design is self.design:  # Which keeps what it has cached.
            return self
        return replace(
            self, net_endog=self.effects.demeaned(self.net_endog, weights), design=design
        )

    def explained_by_exog(self, columns: np.ndarray) -> np.ndarray:
        """The least-squares fit of `columns` on X."""
        return self.design.matrix @ self.design.least_squares(columns, self.nexog)

    def without_instruments(self, coefs: np.ndarray) -> np.ndarray:
        """The coefficients that give X beta, from those that give X beta + Z gamma."""
        k, out = self.nexog, np.zeros_like(coefs)
        out[:k] = coefs[:k]
        if k:
            spill = self.transform[:k, k:] @ coefs[k:]
            out[:k] += linalg.solve_triangular(self.transform[:k, :k], spill)
        return out

    def structural_fit(self, params: np.ndarray) -> np.ndarray:
        """X beta + D alpha, for (beta, alpha) on the user's columns."""
        k, coefs = self.nexog, np.zeros(self.design.ncols)
        if k:
            coefs[:k] = linalg.solve_triangular(self.transform[:k, :k], params[:k])
        return self.design.matrix @ coefs + self.net_endog @ params[k:]

    def shifted_outcomes(self, alphas: np.ndarray) -> np.ndarray:
        """y - D alpha, for one alpha or for each row of `alphas`."""
        outcomes = np.einsum("...r,nr->...n", -alphas, self.net_endog)
        outcomes += self.net_outcome  # In place, to spare a second array of this size.
        return outcomes

    def residuals(self, alpha: np.ndarray, coefs: np.ndarray) -> np.ndarray:
        """y - D alpha - W coefs."""
        return self.shifted_outcomes(alpha) - self.design.matrix @ coefs

    def _outcome_variation(self) -> np.ndarray:
        """What X leaves of y."""
        return self.net_outcome - self.explained_by_exog(self.net_outcome)

    def _exog_beside(self, columns: np.ndarray) -> tuple[Regression, np.ndarray]:
        """The conditioned design [X columns] and its transform."""
        k = self.nexog
        slopes = self.design.least_squares(columns, k)
        fresh, scale = np.linalg.qr((columns - self.design.matrix @ slopes) / np.sqrt(self.nobs))
        if (np.abs(np.diag(scale)) <= 1e-10 * self.endog_variation.std(axis=0)).any():
            raise EstimationError(
                "The instruments have no least-squares effect on an endogenous regressor, so there "
                "is nothing to project on. Use method='inverse' with project_instruments=False."
            )
        unscale, old = np.linalg.inv(scale), self.transform[:k, :k]
        transform = linalg.block_diag(old, unscale) if k else unscale
        transform[:k, k:] = -old @ slopes[:k] @ unscale
        parts = [self.design.matrix[:, :k], sparse.csr_array(fresh * np.sqrt(self.nobs))]
        matrix = sparse.csr_array(sparse.hstack(parts, format="csr"))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return Regression(matrix, self.weights, self.effects), transform


class Projection(NamedTuple):
    kind: Literal["none", "least squares", "jackknife"] = "none"
    sampling: Sampling = INDEPENDENT  # Which rows a jackknife leaves out together.
    automatic: bool = False  # Whether it was our choice, and not the user's.

    def applied(self, problem: Problem) -> Problem:
        if self.kind == "none" or not problem.nendog:
            return problem
        return problem.jackknifed(self.sampling) if self.kind == "jackknife" else problem.projected

    def as_asked(self) -> Projection:
        return Projection() if self.automatic else self


def has_many_instruments(problem: Problem) -> bool:
    return problem.ninstr - problem.nendog > _MOST_SPARE


def solve_identified(jacobian: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with a Jacobian that is singular only if the parameters are not identified."""
    try:
        solution = np.linalg.solve(jacobian, right)
    except np.linalg.LinAlgError:
        solution = np.full(1, np.inf)
    if not (np.abs(solution) < 1e120).all():
        raise EstimationError(
            "The instruments do not move the endogenous regressors among the rows near this "
            "quantile, so their effect is not identified. Try another tau or other instruments."
        )
    return solution


def typical_group_size(sizes: np.ndarray, weights: np.ndarray) -> int:
    """The size of the median row's group."""
    distinct, codes = np.unique(sizes, return_inverse=True)
    shares = np.cumsum(np.bincount(codes, weights)) / weights.sum()
    return int(distinct[np.searchsorted(shares, 0.5 - 1e-9)])
