"""One weighted design: its least squares, and what the quantile solvers need to know of it."""

from __future__ import annotations

import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .effects import NO_EFFECTS, Effects, GroupEffects, Partition
from .storage import Storage, grams

_ENTRIES_AT_ONCE = 200_000  # Of a dense block of the design, so that it stays in the cache.
# The within transformation subtracts sums of squares. A smaller share than this is their rounding.
_CANCELLED = 1e-12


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

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Cached arrays would bloat the pickle, and come back read-only in a joblib worker.
        return Regression, (self.matrix, self.weights, self.effects)

    @property
    def transposed(self) -> sparse.csc_array:
        return self.storage.transposed

    @cached_property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights) > 0)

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
        out = np.empty(self.nobs)
        for rows in self._blocks():
            whitened = self._block_times(rows, root)
            out[rows] = np.einsum("nk,nk->n", whitened, whitened)
        return out

    def _blocks(self) -> list[slice]:
        step = max(256, _ENTRIES_AT_ONCE // (self.ncols + 1))
        return [slice(first, first + step) for first in range(0, self.nobs, step)]

    def _block_times(self, rows: slice, matrix: np.ndarray) -> np.ndarray:
        return self.storage.block(rows) @ matrix

    def cluster_totals(self, clusters: Partition, factors: np.ndarray) -> Any:
        """Each cluster's sum of factor_i * w_i. It is sparse if the design is."""
        return clusters.totals(self.storage.rows, factors)

    def cluster_fits(
        self, clusters: Partition, summands: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """w_i' inverse t for each observation, with t the `cluster_totals` of its own cluster."""
        totals, fitted = self.cluster_totals(clusters, summands), np.empty(self.nobs)
        for rows in self._blocks():
            own = totals[clusters.codes[rows]]
            own = own.toarray() if sparse.issparse(own) else own
            fitted[rows] = np.einsum("nk,nk->n", own, self._block_times(rows, inverse))
        return fitted

    @property
    def rank(self) -> int:
        """The number of coefficients, absorbed ones included."""
        return self.ncols + self.effects.count

    def reweighted(self, weights: np.ndarray) -> Regression:
        return self._on(self.storage, weights / weights.mean())

    def first_columns(self, count: int) -> Regression:
        return self._on(self.storage.first_columns(count), self.weights)

    def _on(self, storage: Storage, weights: np.ndarray) -> Regression:
        other = Regression(storage.matrix, weights, self.effects)
        other.storage = storage
        return other

    def take(self, rows: np.ndarray, weights: np.ndarray | None = None) -> Regression:
        """The design of a subsample, with its own weights unless others are given."""
        weights = self.weights[rows] if weights is None else weights
        return Regression(self.matrix[rows], weights, self.effects.take(rows))

    def within(self, weights: np.ndarray) -> Regression:
        """The design with any fixed effects partialled out under other weights."""
        return Within(self.border, weights, self.weights) if self.effects.count else self

    @property
    def border(self) -> Border:
        """The columns beside the absorbed effects, in their sparse form."""
        assert isinstance(self.effects, GroupEffects)
        if "border" not in self.storage.shared:
            self.storage.shared["border"] = Border(self.matrix, self.effects)
        return self.storage.shared["border"]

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
        found = grams(self.storage, np.atleast_2d(weights))
        return found if weights.ndim == 2 else found[0]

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


# --------------------------------------------------------------------------------------------------
# The within transformation under density weights, which is needed at every trial value.
#
# Demeaned dummies are dense. So the demeaned design (B - group means of B) T is never formed:
# its products follow from those of the sparse columns B.


class Border:
    """B and T: the raw dummies of the smaller sets of effects, and then the other columns."""

    def __init__(self, matrix: sparse.csr_array, effects: GroupEffects) -> None:
        self.effects, count = effects, effects.columns
        if count:
            matrix = sparse.csr_array(sparse.hstack([effects.dummies, matrix[:, count:]], "csr"))
        self.columns = Regression(matrix, np.ones(matrix.shape[0]))
        self.recode = np.eye(matrix.shape[1])
        self.recode[:count, :count] = effects.recode
        self.by_group = self._spread(effects.groups, effects.count)
        self._by_cluster: weakref.WeakKeyDictionary[Partition, _ByCluster] = (
            weakref.WeakKeyDictionary()
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if key != "_by_cluster"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _by_cluster=weakref.WeakKeyDictionary())

    def _spread(self, codes: np.ndarray, count: int) -> sparse.csc_array:
        """The matrix that takes f to each code's sum of f_i b_i, with those sums end to end."""
        matrix, (nobs, ncols) = self.columns.matrix, self.columns.matrix.shape
        places = np.repeat(codes * ncols, np.diff(matrix.indptr)) + matrix.indices
        return sparse.csc_array((matrix.data, places, matrix.indptr), (count * ncols, nobs))

    def group_totals(self, factors: np.ndarray) -> np.ndarray:
        return (self.by_group @ factors).reshape(self.effects.count, self.columns.ncols)

    def by_cluster(self, clusters: Partition) -> _ByCluster:
        if clusters not in self._by_cluster:
            spread = self._spread(clusters.codes, clusters.count)
            self._by_cluster[clusters] = _ByCluster(spread, spread.T)
        return self._by_cluster[clusters]


class _ByCluster(NamedTuple):
    spread: sparse.csc_array
    gather: sparse.csr_array


class _Demeaned:
    """(B - group means) T, or its transpose, as a matrix that can only multiply."""

    def __init__(self, border: Border, means: np.ndarray, is_transposed: bool = False) -> None:
        self._border, self._means, self._is_transposed = border, means, is_transposed
        self.shape = border.columns.matrix.shape[:: -1 if is_transposed else 1]

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        columns, effects, recode = self._border.columns, self._border.effects, self._border.recode
        if self._is_transposed:
            return recode.T @ (columns.transposed @ other - self._means.T @ effects.totals(other))
        coefs = recode @ other
        return columns.matrix @ coefs - effects.by_observation(self._means @ coefs)

    def toarray(self) -> np.ndarray:
        return self @ np.eye(self.shape[1])


class Within(Regression):
    """A design less its group means under the `demeaning` weights. It serves least squares only."""

    def __init__(self, border: Border, demeaning: np.ndarray, weights: np.ndarray) -> None:
        self._border, self._demeaning = border, demeaning
        self._means = border.group_totals(demeaning) / border.effects.divisors(demeaning)[:, None]
        self.matrix = _Demeaned(border, self._means)
        self.weights, self.effects = weights, NO_EFFECTS
        self.nobs, self.ncols = self.matrix.shape

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Within, (self._border, self._demeaning, self.weights)

    @property
    def transposed(self) -> Any:
        return _Demeaned(self._border, self._means, is_transposed=True)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        if weights.ndim == 2:
            return np.array([self.gram(layer) for layer in weights])
        border, means = self._border, self._means
        raw, totals = border.columns.gram(weights), border.effects.totals(weights)
        half = means.T @ (border.group_totals(weights) - means * (totals / 2)[:, None])
        gram = raw - half - half.T
        varies = np.diag(gram) > _CANCELLED * np.diag(raw)
        return border.recode.T @ (gram * varies * varies[:, None]) @ border.recode

    def _block_times(self, rows: slice, matrix: np.ndarray) -> np.ndarray:
        border, coefs = self._border, self._border.recode @ matrix
        groups = border.effects.groups[rows]
        first, last = groups.min(), groups.max()
        fitted = border.columns.storage.block(rows) @ coefs
        if last - first < len(groups):  # As in a panel that is sorted by its groups.
            return fitted - (self._means[first : last + 1] @ coefs)[groups - first]
        return fitted - self._means[groups] @ coefs

    def cluster_totals(self, clusters: Partition, factors: np.ndarray) -> np.ndarray:
        border = self._border
        totals = (border.by_cluster(clusters).spread @ factors).reshape(clusters.count, self.ncols)
        cells = border.effects.cells(clusters)
        return (totals - cells.table(factors) @ self._means) @ border.recode

    def cluster_fits(
        self, clusters: Partition, summands: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        border, cells = self._border, self._border.effects.cells(clusters)
        coefs = self.cluster_totals(clusters, summands) @ (inverse @ border.recode.T)
        of_means = np.einsum("ck,ck->c", coefs[cells.clusters], self._means[cells.groups])
        return border.by_cluster(clusters).gather @ coefs.ravel() - of_means[cells.codes]
