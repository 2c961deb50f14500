"""The arrays of an IVQR model (`Problem`), and the choice of its instruments (`Projection`).

The model is P(y <= D alpha + X beta | X, Z) = tau, and W = [X Z]. The estimators work on
"conditioned" columns of W, which are rescaled and recoded so that arithmetic on them is accurate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..errors import EstimationError
from ..sampling.schemes import INDEPENDENT, Sampling
from ..solver.effects import Effects
from ..solver.regression import Regression

# From this many groups on, dummies are treated as absorbed effects are when solutions tie.
_MANY_GROUPS = 20
# A relative change in a weight: too small to matter as a weight, yet enough to break a tie.
_TIE_BREAK = 1e-3
# Each overidentifying instrument adds noise to the objective, which moves its minimum and which the
# sandwich does not see. With more than these, a 95% interval covers about 90% of the time.
_MOST_OVERIDENTIFYING = 2


@dataclass(frozen=True, eq=False)
class Problem:
    """Outcome y, endogenous D, and W = [X Z] in conditioned columns.

    A coefficient vector b on the conditioned columns is `transform @ b` on the user's. The
    transform is upper triangular, so the instruments' block maps to the instruments' block.
    """

    outcome: np.ndarray
    endog: np.ndarray
    net_outcome: np.ndarray  # Demeaned in each absorbed group, as are net_endog and the design.
    net_endog: np.ndarray
    design: Regression
    transform: np.ndarray
    nexog: int
    group_size: int  # How many observations share the median observation's fixed effect or dummy.
    is_identified: bool = True  # False where censoring hides the quantile that is being fitted.
    is_unconditional: ClassVar[bool] = False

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
    def df_model(self) -> int:
        """The number of structural coefficients, absorbed effects included."""
        return self.design.rank - self.ninstr + self.nendog

    @property
    def weights(self) -> np.ndarray:
        return self.design.weights

    @property
    def effects(self) -> Effects:
        return self.design.effects

    @cached_property
    def has_constant(self) -> bool:
        """Whether X spans a constant, by an intercept, a full set of dummies or fixed effects."""
        miss = np.abs(self.explained_by_exog(np.ones(self.nobs)) - 1).max()
        return self.effects.count > 0 or bool(miss < 1e-8)

    @cached_property
    def has_tied_endog(self) -> bool:
        """Whether D repeats values, as a treatment dummy or years of schooling do."""
        return any(len(np.unique(column)) < len(column) for column in self.endog[:10_000].T)

    @cached_property
    def controls(self) -> Regression:
        """The regression on X alone."""
        return self.design.first_columns(self.nexog)

    @cached_property
    def mean_first_stage(self) -> np.ndarray:
        """Least-squares coefficients of D on W."""
        return self.design.least_squares(self.net_endog)

    @cached_property
    def endog_variation(self) -> np.ndarray:
        """The least-squares residuals of D on X."""
        return self.net_endog - self.explained_by_exog(self.net_endog)

    @cached_property
    def projected(self) -> Problem:
        """The same model with the least-squares fit of D on W as its instruments."""
        fitted = self.design.matrix @ self.mean_first_stage
        design, transform = self._exog_beside(fitted)
        return replace(self, design=design, transform=transform)

    def jackknifed(self, sampling: Sampling) -> Problem:
        """The same model with a leave-out fit of D on W as its instruments.

        With many instruments, an observation's own part in its fitted value carries enough of its
        error to bias the estimate. As in jackknife IV (Angrist, Imbens and Krueger 1999), that part
        is removed. With D~ the residuals of D on X, and P_W and P_X the two hat matrices,

            instrument_i = (P_W D)_i - sum over j in i's cluster of (P_W - P_X)_ij D~_j

        Without clusters the sum has the one term j = i. Its use in IVQR is our own.
        """
        last = self._last_jackknife.get(sampling)
        if last is None:
            fitted = self._leave_out_fit(self.endog_variation, sampling)
            design, transform = self._exog_beside(fitted)
            last = replace(self, design=design, transform=transform)
            self._last_jackknife.clear()
            self._last_jackknife[sampling] = last
        return last

    def _leave_out_fit(self, variation: np.ndarray, sampling: Sampling) -> np.ndarray:
        weights, fitted = self.weights, self.design.matrix @ self.mean_first_stage
        for column, summands in zip(fitted.T, variation.T * weights, strict=True):
            column -= sampling.own_fit(self.design, summands, weights)
            column += sampling.own_fit(self.controls, summands, weights)
        return fitted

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
        """A subsample for a cheap first search, or the problem itself if the sample is small.

        The subsample has about 10,000 observations, or 200 for each column if that is more. It is
        used only if the sample is four times as large, and is weighted by its inverse sampling
        probabilities.
        """
        size = max(10_000, 200 * self.design.ncols)
        if self.nobs < 4 * size:
            return self
        # Observations with high leverage identify rare dummies, so they are drawn more often.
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
        """Whether the residuals of y on X have a positive third moment.

        This decides between the highest and the lowest of tied solutions, so that -y at 1 - tau
        gives the mirror image of y at tau.
        """
        left = self._outcome_variation()
        return bool(np.einsum("n,n,n,n", self.weights, left, left, left) > 0)

    @property
    def has_many_effects(self) -> bool:
        """Whether there are fixed effects, absorbed or as many dummies.

        Each group's quantile may then be an interval, so that many solutions tie.
        """
        return self.effects.count > 0 or self.nobs >= _MANY_GROUPS * self.group_size

    def untied_weights(self) -> np.ndarray:
        """The weights, raised by under 0.1% so that the quantile regression has one solution.

        A weight rises with the absolute least-squares residual. So the solution does not depend on
        the order of the observations, the outcome's sign and units, or how the fixed effects are
        written.
        """
        sizes = np.abs(self._outcome_variation())
        return self.weights * (1 + _TIE_BREAK * sizes / (sizes + sizes.mean() + 1e-300))

    def identifies(self, tau: float) -> bool:
        """Whether the tau-th quantile is identified.

        Censoring must not hide it, and the typical group must be large enough for that quantile to
        be something other than the group's lowest or highest observation.
        """
        return self.is_identified and min(tau, 1 - tau) * self.group_size > 1 + 1e-9

    def score_variance(
        self, sampling: Sampling, scores: np.ndarray, onto: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        """The variance of onto' sum(weight_i w_i score_i), for each of a stack of scores."""
        return sampling.score_variance(self.design, scores, onto, centred)

    def first_step(
        self,
        design: Regression,
        scores: np.ndarray,
        sampling: Sampling | None,
        coefs: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """What an earlier estimate adds to the moments. Only `unconditional.py` has one."""
        return None

    def net_of_controls(self, columns: np.ndarray) -> np.ndarray:
        """The columns less any controls that were partialled out of the instruments."""
        return columns

    def reweighted(self, factors: np.ndarray) -> Problem:
        """The same observations with their weights multiplied by `factors`."""
        return replace(self, design=self.design.reweighted(self.weights * factors))

    def holding(self, column: int, value: float) -> Problem:
        """The model of the other endogenous regressors, with the effect of one fixed at `value`."""
        return replace(
            self,
            outcome=self.outcome - value * self.endog[:, column],
            endog=np.delete(self.endog, column, axis=1),
            net_outcome=self.net_outcome - value * self.net_endog[:, column],
            net_endog=np.delete(self.net_endog, column, axis=1),
        )

    def within(self, density: np.ndarray) -> Problem:
        """The problem for a regression weighted by `density`, with fixed effects partialled out."""
        weights = self.weights * density
        design = self.design.within(weights)
        if design is self.design:  # Returning the same object keeps its cached arrays.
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
            from_instruments = self.transform[:k, k:] @ coefs[k:]
            out[:k] += linalg.solve_triangular(self.transform[:k, :k], from_instruments)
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
        """The least-squares residuals of y on X."""
        return self.net_outcome - self.explained_by_exog(self.net_outcome)

    def _exog_beside(self, columns: np.ndarray) -> tuple[Regression, np.ndarray]:
        """The conditioned design [X columns] and its transform."""
        k = self.nexog
        slopes = self.design.least_squares(columns, k)
        fresh, scale = np.linalg.qr((columns - self.design.matrix @ slopes) / np.sqrt(self.nobs))
        if (np.abs(np.diag(scale)) <= 1e-10 * self.endog_variation.std(axis=0)).any():
            raise EstimationError(
                "The instruments have no effect on an endogenous regressor in the least-squares "
                "first stage, so its fitted values cannot serve as an instrument. Use "
                "method='inverse' with project_instruments=False."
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
    """Which instruments an estimator uses: the user's own, or a least-squares fit of D on them."""

    kind: Literal["none", "least squares", "jackknife"] = "none"
    sampling: Sampling = INDEPENDENT  # Which observations a jackknife leaves out together.
    automatic: bool = False  # Whether the package chose the projection, and not the user.

    def applied(self, problem: Problem) -> Problem:
        """The problem with these instruments."""
        if self.kind == "none" or not problem.nendog:
            return problem
        return problem.jackknifed(self.sampling) if self.kind == "jackknife" else problem.projected

    def as_asked(self) -> Projection:
        """The projection if the user asked for it, and otherwise none."""
        return Projection() if self.automatic else self


def has_many_instruments(problem: Problem) -> bool:
    """Whether there are so many instruments that the sandwich understates the standard errors."""
    return problem.ninstr - problem.nendog > _MOST_OVERIDENTIFYING


def solve_identified(jacobian: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with a Jacobian that is singular only if the parameters are not identified."""
    try:
        solution = np.linalg.solve(jacobian, right)
    except np.linalg.LinAlgError:
        solution = np.full(1, np.inf)
    if not (np.abs(solution) < 1e120).all():
        raise EstimationError(
            "The instruments have no effect on the endogenous regressors among the observations "
            "near this quantile, so the coefficients of those regressors are not identified. Try "
            "another tau or other instruments."
        )
    return solution


def typical_group_size(sizes: np.ndarray, weights: np.ndarray) -> int:
    """The size of the group that the weighted median observation belongs to."""
    distinct, codes = np.unique(sizes, return_inverse=True)
    shares = np.cumsum(np.bincount(codes, weights)) / weights.sum()
    return int(distinct[np.searchsorted(shares, 0.5 - 1e-9)])
