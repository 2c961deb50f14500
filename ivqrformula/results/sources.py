"""What a result reads its numbers from: a fit with its data, or one that was saved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from ..errors import EstimationError, OptionError, listing
from ..inference.distribution import Spread
from ..inference.process import JointEstimates
from ..inference.robust_sets import RobustSet, SetChoice, shown_choice
from ..sampling.reference import TestStatistic
from .estimates import ConfidenceSet, Objective, Snapshot, StageDetails, StageSnapshot
from .restrictions import Linear

NOT_CORRECTED = "Unlike the estimate, it does not have the split-panel bias correction."


class StageSource(Protocol):
    @property
    def snapshot(self) -> StageSnapshot: ...

    @property
    def details(self) -> StageDetails: ...

    def robust_test(self, instruments: Sequence[str], endog: str) -> TestStatistic: ...


class FitSource(Protocol):
    @property
    def basics(self) -> Snapshot:
        """It need not have notes or strength, which take some work."""

    @property
    def sample_snapshot(self) -> Snapshot:
        """It need have only the notes on the sample, which are those that bear on both stages."""

    @property
    def snapshot(self) -> Snapshot: ...

    @property
    def cov_config(self) -> Mapping[str, Any]: ...

    @property
    def objective(self) -> Objective | None: ...

    def robust_curve(self, choice: SetChoice) -> RobustSet: ...

    def stage(self, density: str = "window") -> StageSource: ...


class ProcessSource(Protocol):
    @property
    def fits(self) -> Sequence[FitSource]: ...

    @property
    def mean(self) -> Snapshot:
        """2SLS, with its first stage."""

    @property
    def joint_spread(self) -> Spread:
        """Of the params of each resolved fit in turn."""

    def each(self, function: Any, label: str) -> list[Any]:
        """The function of every fit, which may take long enough to show progress."""

    def stages(self, density: str) -> Sequence[StageSource]: ...

    def effect_path(self, linear: Linear) -> JointEstimates: ...

    def stage_path(self, instrument: str, endog: str, density: str) -> JointEstimates: ...


def robust_curve(fit: FitSource, choice: SetChoice) -> RobustSet:
    if len(fit.basics.model.endog) > 1 and choice.statistic != "score":
        raise OptionError(
            "With several endogenous regressors, the set for one of them needs statistic='score'. "
            "robust_test() takes any statistic, for all of them at once."
        )
    if not fit.basics.is_resolved:
        raise EstimationError(fit.snapshot.obstacle)
    return fit.robust_curve(choice)


def robust_set(fit: FitSource, choice: SetChoice) -> ConfidenceSet:
    others = [name for at, name in enumerate(fit.basics.model.endog) if at != choice.column]
    claim = "assumes that the instruments strongly identify"
    if choice.projected:
        claim = "holds however weakly the instruments identify"
    assumption = f"It {claim} the effect of {listing(others)}." if others else ""
    if fit.basics.is_bias_corrected:
        assumption = f"{assumption} {NOT_CORRECTED}".strip()
    intervals = list(robust_curve(fit, choice).intervals)
    return ConfidenceSet(intervals, choice.level, choice.statistic, assumption)


def shown_set(fit: FitSource, level: float = 0.95, column: int = 0) -> ConfidenceSet | None:
    """The robust set that summaries and figures show, if the fit has one."""
    model = fit.basics.model
    if not fit.basics.has_robust_set:
        return None
    return robust_set(fit, shown_choice(len(model.instruments), len(model.endog), level, column))


def summary_snapshot(fit: FitSource, density: str | None = None) -> Snapshot:
    """With the robust set if one regressor is endogenous, and with the first stage of a
    `density`."""
    snapshot = with_first_stage(fit, density) if density else fit.snapshot
    return replace(snapshot, robust_set=shown_set(fit) if len(snapshot.model.endog) == 1 else None)


def with_first_stage(fit: FitSource, density: str = "window") -> Snapshot:
    """With the first stage, if there are instruments."""
    if not fit.basics.model.endog:
        return fit.snapshot
    return fit.snapshot.beside(fit.stage(density).snapshot)
