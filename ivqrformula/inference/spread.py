"""How estimates vary, as plain numbers: a covariance matrix, or bootstrap draws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

_ROWS_AT_ONCE = 10_000  # Each takes a number for every draw.
_NORMAL_IQR = 2 * ndtri(0.75)


class Spread(ABC):
    """Each of `rows` is a linear combination of the estimates."""

    @abstractmethod
    def cov(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def variances(self, rows: np.ndarray) -> np.ndarray:
        """The diagonal of `cov`, for any number of rows."""

    @abstractmethod
    def take(self, places: np.ndarray) -> Spread:
        """That of some of the estimates."""

    def nonlinear_variances(
        self, function: Callable[[np.ndarray], np.ndarray], gradients: np.ndarray
    ) -> np.ndarray:
        """Of a function that takes rows of estimates. By default, by the delta method."""
        return self.variances(gradients)


@dataclass(frozen=True, eq=False)
class Normal(Spread):
    matrix: np.ndarray
    # With two-way clusters, each way's own covariance. No combination's variance is below theirs.
    floors: tuple[np.ndarray, ...] = ()

    def cov(self, rows: np.ndarray) -> np.ndarray:
        cov = rows @ self.matrix @ rows.T
        if not self.floors:
            return cov
        scale = np.sqrt(self.variances(rows) / np.maximum(np.diag(cov), 1e-300))
        return cov * np.outer(scale, scale)

    def variances(self, rows: np.ndarray) -> np.ndarray:
        return _largest_variances(rows, [self.matrix, *self.floors])

    def take(self, places: np.ndarray) -> Normal:
        matrix, *floors = _blocks([self.matrix, *self.floors], places)
        return Normal(matrix, tuple(floors))


@dataclass(frozen=True, eq=False)
class Drawn(Spread):
    draws: np.ndarray  # A row for each.
    errors: str  # "iqr" or "sd".
    rescale: tuple[np.ndarray, ...] = ()  # The covariance that is wanted, and the weights' own.
    floors: tuple[np.ndarray, ...] = ()  # Of the covariance that is wanted.

    def cov(self, rows: np.ndarray) -> np.ndarray:
        return drawn_cov(self.draws @ rows.T * self._scale(rows), self.errors)

    def variances(self, rows: np.ndarray) -> np.ndarray:
        parts = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        errors = [
            drawn_errors(self.draws @ each.T, self.errors) * self._scale(each) for each in parts
        ]
        return np.concatenate(errors) ** 2

    def take(self, places: np.ndarray) -> Drawn:
        draws = np.ascontiguousarray(self.draws[:, places])
        return Drawn(
            draws, self.errors, _blocks(self.rescale, places), _blocks(self.floors, places)
        )

    def nonlinear_variances(
        self, function: Callable[[np.ndarray], np.ndarray], gradients: np.ndarray
    ) -> np.ndarray:
        return (drawn_errors(function(self.draws), self.errors) * self._scale(gradients)) ** 2

    def _scale(self, rows: np.ndarray) -> np.ndarray | float:
        if not self.rescale:
            return 1.0
        wanted = _largest_variances(rows, [self.rescale[0], *self.floors])
        return np.sqrt(wanted / np.maximum(_largest_variances(rows, self.rescale[1:]), 1e-300))


def _largest_variances(rows: np.ndarray, covs: Sequence[np.ndarray]) -> np.ndarray:
    return np.max([(rows * (rows @ cov)).sum(axis=1) for cov in covs], axis=0, initial=0)


def _blocks(covs: Sequence[np.ndarray], places: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(symmetric(cov[np.ix_(places, places)]) for cov in covs)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """To the last digit, so that one triangle holds all of it."""
    return (matrix + matrix.T) / 2


def drawn_errors(draws: np.ndarray, errors: str) -> np.ndarray:
    """The standard error of each column of `draws`."""
    sd = draws.std(axis=0, ddof=1)
    spread = np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0) / _NORMAL_IQR
    return np.where((spread > 1e-9 * sd) & (errors == "iqr"), spread, sd)  # Half the draws can tie.


def drawn_cov(draws: np.ndarray, errors: str) -> np.ndarray:
    """The covariance of the columns of `draws`.

    With "iqr" it is built from interquartile ranges and the correlation of normal scores. An IV
    estimate has no finite variance, and one wild draw would decide the ordinary one.
    """
    draws = draws[np.isfinite(draws).all(axis=1)]
    if errors == "sd":
        return np.atleast_2d(np.cov(draws.T))
    scores = ndtri(rankdata(draws, axis=0) / (len(draws) + 1))
    scores *= drawn_errors(draws, errors) / (np.linalg.norm(scores, axis=0) + 1e-300)
    return scores.T @ scores
