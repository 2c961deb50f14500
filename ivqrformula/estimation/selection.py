"""The rows that a fit rests on: all of the model's, or some that were chosen on X and Z."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from ..sampling.scheme import Sampling
from ..solver.conditioning import condition, supported_columns
from ..solver.regression import Regression
from .problem import Problem

_ROUNDING = 1e-7  # Beside a column of unit size.


class Selection:
    """Every row."""

    def problem(self, whole: Problem) -> Problem:
        return whole

    def sampling(self, whole: Sampling) -> Sampling:
        return whole

    def taken(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the model's rows, one for each of the fit's."""
        return values

    def padded(self, values: np.ndarray) -> np.ndarray:
        """The reverse, with zero where a row is left out."""
        return values

    def outcomes(self, own: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The whole sample's outcome, as observed and with censored values moved past the bound."""
        return own.outcome, own.outcome

    def lost_params(self, count: int) -> np.ndarray:
        """A column for each direction of (beta, alpha) that the rows cannot tell."""
        return np.zeros((count, 0))

    def misses_columns(self, count: int) -> np.ndarray:
        """Which coefficients of a regression on W they cannot tell."""
        return np.zeros(count, dtype=bool)


EVERY_ROW = Selection()


class NoRow(Selection):
    """For a quantile that no rows identify. Its fit is a placeholder, of which nothing is known."""

    def problem(self, whole: Problem) -> Problem:
        return replace(whole, is_identified=False)

    def lost_params(self, count: int) -> np.ndarray:
        return np.eye(count)

    def misses_columns(self, count: int) -> np.ndarray:
        return np.ones(count, dtype=bool)


@dataclass(frozen=True, eq=False)
class SomeRows(Selection):
    """A category that was left out whole keeps one row, so that every column keeps its place.

    That row is fitted exactly and moves nothing else.
    """

    rows: np.ndarray  # A mask.
    lost: np.ndarray  # A column for each direction of W's coefficients that rests on such a row.
    nexog: int
    outcome: np.ndarray = field(repr=False)  # What stands for y, in each of the model's rows.
    observed: np.ndarray = field(repr=False)

    def problem(self, whole: Problem) -> Problem:
        weights = whole.weights[self.rows] / whole.weights[self.rows].mean()
        conditioned = condition([whole.design.matrix[np.flatnonzero(self.rows)].toarray()])
        return Problem(
            outcome=whole.outcome[self.rows],
            endog=whole.endog[self.rows],
            net_outcome=self.outcome[self.rows],
            net_endog=whole.net_endog[self.rows],
            design=Regression(conditioned.matrix, weights),
            transform=whole.transform @ conditioned.transform,
            nexog=whole.nexog,
            group_size=max(round(whole.group_size * self.rows.mean()), 1),
        )

    def sampling(self, whole: Sampling) -> Sampling:
        return whole.among(self.rows)

    def taken(self, values: np.ndarray) -> np.ndarray:
        return values[self.rows]

    def padded(self, values: np.ndarray) -> np.ndarray:
        every = np.zeros((len(self.rows), *values.shape[1:]), values.dtype)
        every[self.rows] = values
        return every

    def outcomes(self, own: Problem) -> tuple[np.ndarray, np.ndarray]:
        return self.observed, self.outcome

    def lost_params(self, count: int) -> np.ndarray:
        of_controls = self.lost[: self.nexog, ~self.lost[self.nexog :].any(axis=0)]
        return np.pad(of_controls, [(0, count - self.nexog), (0, 0)])

    def misses_columns(self, count: int) -> np.ndarray:
        return np.count_nonzero(self.lost, axis=1) > 0


def identifying_rows(problem: Problem, chosen: np.ndarray, outcome: np.ndarray) -> SomeRows | None:
    """The selection of a mask of rows, or None if they leave too few instruments that vary."""
    design, k = problem.design, problem.nexog
    gram = design.gram(problem.weights * chosen)
    supported = supported_columns(gram)
    if supported[k:].sum() < problem.nendog or not _endog_varies(problem, chosen, gram, supported):
        return None

    lost = np.eye(design.ncols)[:, ~supported]
    lost[supported] = -np.linalg.solve(gram[supported][:, supported], gram[supported] @ lost)
    rows = chosen.copy()
    if lost.size:  # Pivoting finds a row for each direction, whatever the order of the rows.
        loadings = (design.matrix @ lost).T * (1 + design.leverage)
        loadings *= 1 + 1e-6 * np.abs(problem.outcome - problem.outcome.mean()) / outcome.std()
        pivots = linalg.qr(loadings, mode="r", pivoting=True)[-1]
        rows[pivots[: lost.shape[1]]] = True

    inverse = linalg.solve_triangular(problem.transform, np.eye(design.ncols))
    sizes = np.sqrt(np.diag(inverse.T @ design.metric @ inverse))
    lost = problem.transform @ lost
    lost[np.abs(lost) * sizes[:, None] < _ROUNDING] = 0
    return SomeRows(rows, lost, k, outcome, problem.outcome)


def _endog_varies(
    problem: Problem, chosen: np.ndarray, gram: np.ndarray, supported: np.ndarray
) -> bool:
    """Whether the controls leave something of every endogenous column, among those rows."""
    if not problem.nendog:
        return True
    controls = np.flatnonzero(supported[: problem.nexog])
    endog = problem.endog_variation / problem.endog_variation.std(axis=0)
    weighted = endog * (problem.weights * chosen)[:, None]
    cross = (problem.design.transposed @ weighted)[controls]
    joint = np.block([[gram[np.ix_(controls, controls)], cross], [cross.T, endog.T @ weighted]])
    return bool(supported_columns(joint)[len(controls) :].all())
