"""What every source of uncertainty answers: the covariance of combinations of estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .distribution import Distribution
from .fit import Fit
from .groups import NO_GROUPS, Combination
from .spread import Normal, Spread


class Uncertainty(ABC):
    """That of one fit. Each of `rows` is a linear combination of its (beta, alpha)."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def cov_config(self) -> dict[str, Any]:
        """What a result keeps of it."""
        return {}

    @property
    def tuning(self) -> dict[str, float]:
        """Constants that a summary prints, by name."""
        return {}

    @property
    @abstractmethod
    def spread(self) -> Spread: ...

    def distribution(self, combination: Combination) -> Distribution:
        """With the absorbed effects, if the combination takes them in."""
        fit, params = self.fit, self.fit.estimate.params
        groups = fit.group_fits if combination.groups.shape[1] else NO_GROUPS
        return Distribution(params, self.spread, groups, fit.selection.lost_params(len(params)))


class Unresolved(Uncertainty):
    """A quantile that short groups or censoring hide has no errors."""

    @property
    def spread(self) -> Normal:
        return Normal(np.full([len(self.fit.estimate.params)] * 2, np.nan))


class Measured(Uncertainty):
    """An uncertainty that also spans quantiles. `process` holds one of its kind for each."""

    @abstractmethod
    def joint_spread(self, process: Sequence[Any], rows: np.ndarray) -> Spread:
        """That of the combinations of each fit in turn."""

    @abstractmethod
    def repeated(self, fits: Sequence[Fit]) -> Sequence[Measured]:
        """The same measurement of other fits on these rows, so that it can be joined to this."""

    def for_sup_test(
        self, process: Sequence[Any], rows: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The covariance of `change @` those, and of its log standard errors if they are noisy."""
        return self.joint_spread(process, rows).cov(change), None


class Measurement(Protocol):
    def __call__(self, fits: Sequence[Fit]) -> Sequence[Measured]:
        """Measure the uncertainty of fits at several quantiles."""


def uncertainties(fits: Sequence[Fit], measurement: Measurement) -> list[Uncertainty]:
    resolved = [fit for fit in fits if fit.is_resolved]
    measured = iter(measurement(resolved) if resolved else ())
    return [next(measured) if fit.is_resolved else Unresolved(fit) for fit in fits]
