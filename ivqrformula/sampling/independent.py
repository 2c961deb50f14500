"""Independent rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..solver.matrices import inverse_gram
from ..solver.regression import Regression
from .laws import CHI_SQUARE, Law
from .scheme import OneWay, Sampling

_ROWS_AT_ONCE = 5000


class Independent(OneWay):
    """Each row is a unit of its own."""

    name = "robust"

    @property
    def law(self) -> Law:
        return CHI_SQUARE

    @property
    def ways(self) -> tuple[()]:
        return ()

    @property
    def cov_config(self) -> dict[str, Any]:
        return {}

    def among(self, rows: np.ndarray) -> Sampling:
        return self

    def totals(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def by_row(self, totals: np.ndarray) -> np.ndarray:
        return totals

    def meat(self, design: Regression, scores: np.ndarray) -> np.ndarray:
        return design.gram((design.weights * scores) ** 2)

    def score_variance(
        self, design: Regression, scores: np.ndarray, onto: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        return onto.swapaxes(-1, -2) @ self.meat(design, scores) @ onto

    def score_traces(self, design: Regression, scores: np.ndarray, onto: np.ndarray) -> np.ndarray:
        lengths = design.weights * np.sqrt(design.quadratic_forms(onto @ onto.T))
        traces = np.zeros((len(scores), len(scores)))
        for first in range(0, design.nobs, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            scaled = scores[:, rows] * lengths[rows]
            traces += scaled @ scaled.T
        return traces

    def knows_variance(self, design: Regression) -> bool:
        """Sampling weights may depend on the outcome, and then the scores themselves are needed."""
        return not design.is_weighted

    def own_fit(self, design: Regression, summands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        local = design.within(weights)
        leverage = local.quadratic_forms(inverse_gram(local.gram(weights)))
        return summands * (leverage + design.effects.leverage(weights))

    def effective_count(self, shares: np.ndarray) -> float:
        return np.inf

    def leave_out_scores(
        self, design: Regression, scores: np.ndarray, density: np.ndarray, step: float = 1.0
    ) -> np.ndarray:
        """For single rows the unbiased variance has a closed form: HC2."""
        weights = design.weights * density
        leverage = self.own_fit(design, weights, weights)
        return scores / np.sqrt(np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf))

    def bootstrap_weights(self, nobs: int, rng: np.random.Generator) -> np.ndarray:
        return rng.exponential(size=nobs)


INDEPENDENT = Independent()
