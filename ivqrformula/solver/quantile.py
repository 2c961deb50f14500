"""Exact quantile regressions of successive outcomes on one design."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .absorbing import AbsorbingSolver
from .effects import Effects, NoEffects
from .group_effects import GroupEffects
from .pivoting import SimplexSolver
from .regression import Regression


class QuantileSolver(Protocol):
    def solve(self, outcomes: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the residuals for each row of `outcomes`."""


_SOLVERS: dict[type[Effects], Callable[[Regression, float, bool], QuantileSolver]] = {
    NoEffects: SimplexSolver,
    GroupEffects: AbsorbingSolver,
}


def quantile_solver(design: Regression, tau: float, highest: bool = False) -> QuantileSolver:
    """Where a whole face of planes is optimal, it takes the lowest corner, or the `highest`."""
    return _SOLVERS[type(design.effects)](design, tau, highest)


def first_guess(design: Regression, outcome: np.ndarray, tau: float) -> np.ndarray:
    """A starting plane: least squares, lifted to the quantile of its residuals."""
    coefs, rank = design.least_squares(outcome), int(tau * design.nobs)
    lift = np.partition(outcome - design.matrix @ coefs, rank)[rank]
    return coefs + lift * np.linalg.solve(design.metric, design.means)


def quantile_fit(
    design: Regression,
    outcome: np.ndarray,
    tau: float,
    guess: np.ndarray | None = None,
    highest: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the residuals of one regression."""
    start = first_guess(design, outcome, tau) if guess is None else guess
    coefs, resids = quantile_solver(design, tau, highest).solve(outcome[None], start[None])
    return coefs[0], resids[0]
