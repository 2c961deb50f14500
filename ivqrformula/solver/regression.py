"""One weighted design: its least squares, and what the quantile solvers need to know of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ..parallel import checkpoint
from .effects import NO_EFFECTS, Effects
from .storage import Storage, dense_gram, sparse_grams


class Regression:
    """A conditioned design `matrix` with positive `weights` of mean one. It is never modified.

    With `effects`, the columns come demeaned within groups, so least squares can ignore the
    effects.
    """

    def __init__(
        self, matrix: sparse.csr_array, weights: np.ndarray, effects: Effects = NO_EFFECTS
    ) -> None:
        self.matrix, self.weights, self.effects = matrix, weights, effects
        self.storage, (self.nobs, self.ncols) = Storage(matrix), matrix.shape
        self.is_weighted = bool(np.ptp(weights) > 0)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Cached arrays would bloat the pickle, and come back read-only in a joblib worker.
        return Regression, (self.matrix, self.weights, self.effects)

    @property
    def transposed(self) -> sparse.csc_array:
        return self.storage.transposed

    @cached_property
    def effective_nobs(self) -> float:
        """Kish's (1965) effective number of observations, (sum w)² / sum w²."""
        return float(self.weights.sum() ** 2 / np.einsum("n,n", self.weights, self.weights))

    @cached_property
    def leverage(self) -> np.ndarray:
        """w' (W' diag(weights) W)⁻¹ w for each observation: about 1 / m in a category of size m."""
        return self.quadratic_forms(np.linalg.inv(self.cross)) + self.effects.leverage(self.weights)

    def quadratic_forms(self, middle: np.ndarray) -> np.ndarray:
        """w' middle w for each observation, with `middle` positive semidefinite."""
        values, vectors = np.linalg.eigh(middle)
        root = vectors * np.sqrt(np.maximum(values, 0))
        out, step = np.empty(self.nobs), max(256, 200_000 // (self.ncols + 1))
        for first in range(0, self.nobs, step):
            whitened = self.storage.rows[first : first + step] @ root
            out[first : first + step] = np.einsum("nk,nk->n", whitened, whitened)
        return out

    @property
    def rank(self) -> int:
        """The number of coefficients, absorbed ones included."""
        return self.ncols + self.effects.count

    def reweighted(self, weights: np.ndarray) -> Regression:
        other = Regression(self.matrix, weights / weights.mean(), self.effects)
        other.storage = self.storage
        return other

    def take(self, rows: np.ndarray, weights: np.ndarray | None = None) -> Regression:
        """The design of a subsample, with its own weights unless others are given."""
        weights = self.weights[rows] if weights is None else weights
        return Regression(self.matrix[rows], weights, self.effects.take(rows))

    def within(self, weights: np.ndarray) -> Regression:
        """The design with any fixed effects partialled out under other weights."""
        matrix = self.effects.demeaned_design(self.storage, weights)
        return self if matrix is self.matrix else Regression(matrix, self.weights)

    @cached_property
    def metric(self) -> np.ndarray:
        """W' diag(w) W / n, with a tiny ridge that keeps it invertible."""
        return self.cross / self.nobs + 1e-9 * np.eye(self.ncols)

    @cached_property
    def means(self) -> np.ndarray:
        """The weighted mean of each column."""
        return self.transposed @ self.weights / self.nobs

    @cached_property
    def tie_break(self) -> np.ndarray:
        """A tiny cost on each coefficient, which decides between solutions that tie.

        It picks the solution with the smallest slopes, early columns first, and then the lowest
        fitted values. That solution is the same whatever the start, the order of the observations
        or the units.
        """
        sd = np.sqrt(np.maximum(np.diag(self.cross) / self.nobs - self.means**2, 0))
        slopes = np.where(sd > 1e-6, sd, 0) / (np.arange(self.ncols) + np.pi / 4)
        return self.nobs * (1e-9 * slopes + 1e-12 * self.means)

    @cached_property
    def cross(self) -> np.ndarray:
        """W' diag(w) W."""
        return self.gram(self.weights)

    @cached_property
    def meat(self) -> np.ndarray:
        """W' diag(w²) W: the variance of the summed scores, up to tau (1 - tau)."""
        return self.gram(self.weights**2) if self.is_weighted else self.cross

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """W' diag(weights) W, or a stack of them for a stack of weights."""
        checkpoint()
        layers = np.atleast_2d(weights)
        # With no zeros to skip BLAS is faster, unless there are many layers to do side by side.
        if (len(layers) == 1 or self.ncols**2 > 10 * max(len(layers), 6)) and self.storage.is_full:
            grams = np.array([dense_gram(self.storage.array, layer) for layer in layers])
        else:
            grams = sparse_grams(self.storage.cells, self.ncols, layers)
        return grams if weights.ndim == 2 else grams[0]

    def least_squares(self, outcomes: np.ndarray, ncols: int | None = None) -> np.ndarray:
        """Weighted least-squares coefficients, with zeros beyond the first `ncols` columns."""
        coefs, used = np.zeros((self.ncols, *outcomes.shape[1:])), slice(ncols)
        sample = outcomes[:1000]
        large_mean = (np.abs(sample.mean(axis=0)) > 100 * sample.std(axis=0)).any()
        for second in range(1 + large_mean):  # A second pass recovers digits lost to a large mean.
            left = outcomes - self.matrix @ coefs if second else outcomes
            moments = self.transposed @ (self.weights * left.T).T
            coefs[used] += np.linalg.solve(self.cross[used, used], moments[used])
        return coefs
