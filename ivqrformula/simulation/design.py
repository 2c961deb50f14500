"""What a simulation design is, and how its true first stage is found."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Design:
    """A way to draw data, and the first-stage hypothesis to test on them.

    Attributes
    ----------
    formula : str
        The model to fit. It may use the columns drawn and the built-in transforms.
    draw : callable
        ``draw(nobs, rng)`` returns a data frame, given a NumPy generator.
    instruments : str or sequence of str
        The instruments whose first-stage coefficients are zero under the null.
    known_weights : mapping
        For each name, ``weights(data, tau)`` returns a first-stage weight for each row.
    endog : str, optional
        Whose first stage to test, when there are several.
    true_delta, true_alpha : callable, optional
        Of tau: the first-stage coefficient of the instrument under test, and the structural effect.
    """

    formula: str
    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    instruments: str | Sequence[str]
    known_weights: Mapping[str, Callable[[pd.DataFrame, float], ArrayLike]] = field(
        default_factory=dict
    )
    endog: str | None = None
    true_delta: Callable[[float], float] | None = None
    true_alpha: Callable[[float], float] | None = None


def weighted_slope(d: np.ndarray, weights: np.ndarray, *columns: np.ndarray) -> float:
    """The first column's coefficient in a weighted regression of d on a constant and `columns`.

    Over the points of a population whose rank is tau, each weighted by its mass over the slope of
    its structural quantile, that is delta(tau).
    """
    matrix = np.column_stack([*(each.ravel() for each in columns), np.ones(d.size)])
    weighted = matrix.T * weights.ravel()
    return float(np.linalg.solve(weighted @ matrix, weighted @ d.ravel())[0])
