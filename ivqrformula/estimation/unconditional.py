"""Effects on the outcome's own quantiles: Powell's (2020) generalized quantile regression.

The controls X leave the quantile function, and serve only to make the instruments as good as
random. With Z~ the least-squares residuals of Z on X and any fixed effects,

    P(y <= a + D alpha) = tau,    E[Z~ 1{y <= a + D alpha}] = 0

That is the ordinary IVQR model of y on an intercept and D, with instruments Z~, so both estimators
serve unchanged. What differs is that Z~ is itself estimated, which `first_step` allows for.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from ..sampling.schemes import Sampling
from ..solver.matrices import condition
from ..solver.regression import Regression
from .problem import Problem


@dataclass(frozen=True, eq=False)
class UnconditionalProblem(Problem):
    """The model y ~ 1 + [D ~ Z~], with the regression on X that gave Z~."""

    partialled_out: Regression = field(kw_only=True)
    is_unconditional: ClassVar[bool] = True

    def first_step(
        self,
        design: Regression,
        scores: np.ndarray,
        sampling: Sampling | None,
        coefs: np.ndarray | None = None,
    ) -> np.ndarray:
        """What estimating Z~ adds to each observation's moments, w_i score_i.

        The sum of z~_i score_i equals the sum of z~_i s~_i, where s~ holds the residuals of the
        scores on X. Only the second has uncorrelated terms, so it gives the variance. With a
        `sampling` scheme, s~ is corrected for the degrees of freedom that X uses (HC2 or CR2).

        In a first stage, Z~ also enters the residuals, through its `coefs`. That matters for the
        intercept alone, to which it adds the sampling error of the mean of Z~ coefs.
        """
        residuals = self.net_of_controls(scores)
        if sampling is not None:
            ones = np.ones(self.nobs)
            residuals = sampling.leave_out_scores(self.partialled_out, residuals, ones, step=0.5)
        instruments = design.matrix.toarray() - design.means
        added = instruments * (residuals - scores)[:, None]
        if coefs is not None:
            added += np.outer(instruments @ coefs, design.means)
        return added * self.weights[:, None]

    def score_variance(
        self, sampling: Sampling, scores: np.ndarray, onto: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        variances, columns = [], self.design.matrix.toarray()
        for layer, matrix in zip(scores, onto, strict=True):
            summands = columns * (self.weights * layer)[:, None]
            summands += self.first_step(self.design, layer, sampling)
            variances.append(sampling.variance_of_sum(summands @ matrix, centred))
        return np.array(variances)

    def net_of_controls(self, columns: np.ndarray) -> np.ndarray:
        return _residuals(self.partialled_out, self._demeaned_controls, columns)

    def reweighted(self, factors: np.ndarray) -> Problem:
        """A bootstrap draw partials out the controls again, under its own weights."""
        weights = self.weights * factors
        drawn = replace(self, partialled_out=self.partialled_out.reweighted(weights))
        columns = self.design.matrix.toarray()
        columns[:, 1:] = drawn.net_of_controls(columns[:, 1:])
        design = Regression(sparse.csr_array(columns), drawn.partialled_out.weights)
        return replace(drawn, design=design)

    @cached_property
    def exogenous(self) -> Problem:
        """The same model with D as its own instrument."""
        design, transform = self._exog_beside(self.net_of_controls(self.endog))
        return replace(self, design=design, transform=transform)

    @cached_property
    def pilot(self) -> Problem:
        """A subsample only supplies starting values, so it needs no correction."""
        plain = Problem(*(getattr(self, each.name) for each in fields(Problem)))
        return self if plain.pilot is plain else plain.pilot

    def _leave_out_fit(self, variation: np.ndarray, sampling: Sampling) -> np.ndarray:
        """An observation's own part in the fit is that of its residual on X.

        Partialling out X again mixes some of that part back in. Two half steps of the leave-out
        correction make up for that, as in Kolesár's (2013) unbiased jackknife estimator.
        """
        variation, ones = self.net_of_controls(variation), np.ones(self.nobs)
        for column in variation.T:
            for _ in range(2):
                column[:] = sampling.leave_out_scores(self.partialled_out, column, ones, step=0.5)
        return self.net_of_controls(super()._leave_out_fit(variation, sampling))

    @cached_property
    def _demeaned_controls(self) -> Regression:
        return self.partialled_out.within(self.partialled_out.weights)


def unconditional(problem: Problem, instruments: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The unconditional model that matches a conditional one, and Z~ in the user's units."""
    controls, ones = problem.controls, np.ones((problem.nobs, 1))
    residuals = _residuals(controls, controls, instruments)
    conditioned = condition([ones, residuals])
    return UnconditionalProblem(
        outcome=problem.outcome,
        endog=problem.endog,
        net_outcome=problem.outcome,
        net_endog=np.ascontiguousarray(problem.endog),
        design=Regression(conditioned.matrix, problem.weights),
        transform=conditioned.transform,
        nexog=1,
        group_size=problem.nobs,
        partialled_out=controls,
    ), residuals


def _residuals(controls: Regression, demeaned: Regression, columns: np.ndarray) -> np.ndarray:
    """The least-squares residuals of `columns` on the controls and their fixed effects."""
    columns = controls.effects.demeaned(columns, controls.weights)
    return columns - demeaned.matrix @ demeaned.least_squares(columns)
