"""Regressions of many outcomes on one weighted design."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import EstimationError
from ..parallel import checkpoint
from .effects import Effects
from .gram import add_lower_grams
from .interior import Rows, absorbing_quantile
from .simplex import MANY_ROWS, Data, advance, new_state


class Regression:
    """A conditioned design `matrix` with positive row `weights` of mean one. Never changes.

    With `effects`, the columns come demeaned within groups, so least squares can ignore them.
    """

    def __init__(
        self, matrix: sparse.csr_array, weights: np.ndarray, effects: Effects | None = None
    ) -> None:
        self.matrix, self.weights, self.effects = matrix, weights, effects
        self.nobs, self.ncols = matrix.shape
        self.is_weighted = bool(np.ptp(weights) > 0)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Cached arrays would bloat the pickle, and come back read-only in a joblib worker.
        return Regression, (self.matrix, self.weights, self.effects)

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """A view, which costs more to make than a small product does."""
        return self.matrix.T

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Unsigned indices spare the compiled loops a test for negative ones.
        columns, starts = self.matrix.indices, self.matrix.indptr
        return (
            _writable(self.matrix.data),
            _writable(columns, np.int32).view(np.uint32),
            _writable(starts, np.int32).view(np.uint32),
        )

    @cached_property
    def reach(self) -> np.ndarray:
        """The length of each row: a cheap stand-in for the square root of its leverage."""
        rows = self.matrix
        if self._is_full:
            dense = rows.data.reshape(rows.shape)
            return np.sqrt(np.einsum("nk,nk->n", dense, dense))
        squares = sparse.csr_array((rows.data**2, rows.indices, rows.indptr), shape=rows.shape)
        return np.sqrt(squares @ np.ones(self.ncols)) + 1e-12

    @cached_property
    def leverage(self) -> np.ndarray:
        """w' (W' diag(weights) W)⁻¹ w for each row: about 1 / m in a category of m rows."""
        root = np.linalg.cholesky(np.linalg.inv(self.cross))
        rows = self.matrix.data.reshape(self.matrix.shape) if self._is_full else self.matrix
        out, step = np.empty(self.nobs), max(256, 200_000 // (self.ncols + 1))
        for first in range(0, self.nobs, step):
            whitened = rows[first : first + step] @ root
            out[first : first + step] = np.einsum("nk,nk->n", whitened, whitened)
        if self.effects is not None:
            out += 1 / self.effects.totals(self.weights)[self.effects.groups]
        return out

    @property
    def rank(self) -> int:
        """The number of coefficients, absorbed ones included."""
        return self.ncols + (0 if self.effects is None else len(self.effects.sizes))

    def within(self, weights: np.ndarray, shrunk: bool = False) -> Regression:
        """The design for a regression with other weights: any effects are taken out under those."""
        if self.effects is None:
            return self
        dense = self.effects.demeaned(self._dense, weights, shrunk)
        dense[dense == 0] = 1e-150  # A stored zero would mark the end of its row.
        places = np.tile(np.arange(self.ncols, dtype=np.int32), self.nobs)
        starts = np.arange(self.nobs + 1, dtype=np.int32) * self.ncols
        return Regression(
            sparse.csr_array((dense.ravel(), places, starts), dense.shape), self.weights
        )

    @cached_property
    def _dense(self) -> np.ndarray:
        return (
            self.matrix.data.reshape(self.matrix.shape) if self._is_full else self.matrix.toarray()
        )

    @cached_property
    def _data(self) -> Data:
        pattern = np.random.default_rng(0).uniform(-1, 1, self.nobs)
        metric = self.cross / self.nobs + 1e-9 * np.eye(self.ncols)
        fits_in_cache = self.nobs * self.ncols <= min(500_000, 4 * self.matrix.nnz)
        dense = self.matrix.T.toarray(order="C") if fits_in_cache else np.empty((0, 0))
        weights, reach = _writable(self.weights), _writable(self.reach)
        return Data(*self._rows, weights, reach, pattern, metric, dense)

    @cached_property
    def means(self) -> np.ndarray:
        """The weighted mean of each column."""
        return self.transposed @ self.weights / self.nobs

    @cached_property
    def _tie_break(self) -> np.ndarray:
        """A tiny cost on each coefficient, for when a whole face of planes is optimal.

        It picks the corner with the smallest slopes, early columns first, and then the lowest
        plane: the same corner whatever the starting point, the row order or the units.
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
        if self.nobs > MANY_ROWS and self._is_full:
            grams = np.array([self._dense_gram(layer) for layer in np.atleast_2d(weights)])
            return grams if weights.ndim == 2 else grams[0]
        stack = _writable(np.atleast_2d(weights).T)
        lower = np.zeros((self.ncols, self.ncols, stack.shape[1]))
        values, columns, starts = self._rows
        step = max(1, int(3e8 / (len(values) / self.nobs + 1) ** 2))  # Stay interruptible.
        for first in range(0, self.nobs, step):
            add_lower_grams(values, columns, starts[first:], stack[first : first + step], lower)
        grams = lower.T + lower.transpose(2, 0, 1)
        np.einsum("aii->ai", grams)[:] /= 2
        return grams if weights.ndim == 2 else grams[0]

    @cached_property
    def _is_full(self) -> bool:
        return self.matrix.nnz == self.nobs * self.ncols and bool(self.matrix.data.all())

    def _dense_gram(self, weights: np.ndarray) -> np.ndarray:
        """With no zeros to skip BLAS is faster, on slices small enough to stay on one thread."""
        dense, carrying = self.matrix.data.reshape(self.matrix.shape), np.flatnonzero(weights)
        gram, step = np.zeros((self.ncols, self.ncols)), max(256, 200_000 // self.ncols**2)
        for first in range(0, len(carrying), step):
            rows = carrying[first : first + step]
            part = dense.take(rows, axis=0)
            gram += (part.T * weights.take(rows)) @ part
        return gram

    def least_squares(self, outcomes: np.ndarray, ncols: int | None = None) -> np.ndarray:
        """Weighted least-squares coefficients, with zeros beyond the first `ncols` columns."""
        coefs, used = np.zeros((self.ncols, *outcomes.shape[1:])), slice(ncols)
        large_mean = (np.abs(outcomes.mean(axis=0)) > 100 * outcomes[:1000].std(axis=0)).any()
        for second in range(1 + large_mean):  # A second pass recovers the digits it costs.
            left = outcomes - self.matrix @ coefs if second else outcomes
            moments = self.transposed @ (self.weights * left.T).T
            coefs[used] += np.linalg.solve(self.cross[used, used], moments[used])
        return coefs

    def quantile_guess(self, outcome: np.ndarray, tau: float) -> np.ndarray:
        """A starting plane: least squares, lifted to the quantile of its residuals."""
        resid = outcome - self.matrix @ self.least_squares(outcome)
        return self.least_squares(outcome + np.quantile(resid, tau))

    def quantile(
        self, outcomes: np.ndarray, tau: float, guesses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Exact quantile regressions of each row of `outcomes`: coefficients and residuals.

        Each starts from the basis of the one before, so similar outcomes belong side by side.
        The guesses affect only the speed.
        """
        if self.effects is not None:
            return self._absorbing_quantile(self.effects, outcomes, tau, guesses)
        if not self.ncols:
            return guesses, outcomes
        data = self._data
        state = new_state(data, self._tie_break)
        coefs, outcomes = np.array(guesses, dtype=float, order="C"), _writable(outcomes)
        coefs[1:] -= guesses[:-1]
        resids = np.empty_like(outcomes)
        while state.progress[0] < len(outcomes):
            checkpoint()
            advance(data, state, outcomes, float(tau), coefs, resids)
            at, rounds = state.progress
            if rounds == 1 and self.nobs > MANY_ROWS:
                share = state.share
                del state  # Its memory is better spent on the Newton steps.
                coefs[at] = self._newton(outcomes[at], tau, coefs[at])
                state = new_state(data, self._tie_break)
                state.progress[:], state.share[:] = (at, rounds), share
            if rounds > 500 + 2 * self.ncols:
                raise EstimationError(
                    "The quantile regression did not reach its optimum. Look for extreme values "
                    "and for columns that are almost copies of each other."
                )
        return coefs, resids

    @cached_property
    def _border(self) -> sparse.csr_array:
        assert self.effects is not None
        parts = [self.effects.dummies, self.matrix[:, self.effects.dummies.shape[1] :]]
        return sparse.csr_array(sparse.hstack(parts, format="csr"))

    def _absorbing_quantile(
        self, effects: Effects, outcomes: np.ndarray, tau: float, guesses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        coefs, resids, head = np.array(guesses), np.empty_like(outcomes), len(effects.recode)
        rows = Rows(self._border, effects.groups, self.weights)
        coefs[:, :head] = coefs[:, :head] @ effects.recode.T
        for at, outcome in enumerate(outcomes):
            coefs[at], resids[at] = absorbing_quantile(
                rows, effects, outcome, float(tau), coefs[at]
            )
        coefs[:, :head] = np.linalg.solve(effects.recode, coefs[:, :head].T).T
        return coefs, resids

    def _newton(self, outcome: np.ndarray, tau: float, coef: np.ndarray) -> np.ndarray:
        """A better guess. With many rows the loss is nearly smooth, and far pivots are slow."""
        resid = outcome - self.matrix @ coef
        share = min(0.3, max(0.03, 500 * self.ncols / self.nobs))
        band = np.quantile(np.abs(resid[:: 1 + self.nobs // 5000]), share) + 1e-100
        hessian = self.gram(self.weights * (np.abs(resid) <= band)) + 0.02 * share * self.cross
        scores = self.weights * (tau - (resid < 0))
        loss = np.einsum("n,n", scores, resid)
        for _ in range(8):
            trial = coef + 2 * band * np.linalg.solve(hessian, self.transposed @ scores)
            resid, before = outcome - self.matrix @ trial, scores
            scores = self.weights * (tau - (resid < 0))
            if (lower := np.einsum("n,n", scores, resid)) >= loss:
                break
            coef, loss = trial, lower
            if np.count_nonzero(scores != before) < 3 * np.sqrt(self.nobs * self.ncols):
                break
        return coef


def _writable(array: np.ndarray, dtype: type = float) -> np.ndarray:
    """The one array type the solver is compiled for; read-only input would compile it again."""
    if array.flags.carray and array.dtype == dtype:
        return np.asarray(array)
    return np.array(array, dtype=dtype, order="C")
