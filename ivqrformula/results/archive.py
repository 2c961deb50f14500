"""Results without their data: all that a file holds. Each class here is a source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..errors import EstimationError, OptionError, listing
from ..inference.distribution import Spread
from ..inference.process import JointEstimates
from ..inference.robust_sets import RobustSet, SetChoice, shown_choice
from ..sampling.reference import TestStatistic
from .estimates import Objective, Snapshot, StageDetails, StageSnapshot
from .restrictions import Linear, read_combinations
from .sources import FitSource, ProcessSource, StageSource

Found = TypeVar("Found")
_MOST_BANDS = 20  # Of each stage. Those of further controls or instruments need the data.
_LARGEST_JOINT = 2000  # Estimates across all the quantiles.


def needs_data(what: str) -> OptionError:
    return OptionError(
        f"{what} needs the data, and a saved result holds none. Fit the model again to get it."
    )


def _saved(found: Found | None, what: str) -> Found:
    if found is None:
        raise needs_data(what)
    return found


@dataclass(frozen=True, eq=False)
class SavedStage:
    snapshot: StageSnapshot
    details: StageDetails
    robust_tests: Mapping[tuple[str, ...], TestStatistic]  # By regressor, and then instruments.

    def robust_test(self, instruments: Sequence[str], endog: str) -> TestStatistic:
        found = self.robust_tests.get((endog, *instruments))
        return _saved(found, f"The robust test of {listing(instruments)}")


@dataclass(frozen=True, eq=False)
class SavedFit:
    snapshot: Snapshot
    objective: Objective | None
    robust_sets: Mapping[SetChoice, RobustSet]
    first_stage: SavedStage | None

    @property
    def basics(self) -> Snapshot:
        return self.snapshot

    @property
    def sample_snapshot(self) -> Snapshot:
        return self.snapshot

    @property
    def cov_config(self) -> dict[str, Any]:
        draws = self.snapshot.tuning.get("Bootstrap Draws")
        return {"reps": int(draws)} if draws else {}

    def robust_curve(self, choice: SetChoice) -> RobustSet:
        self.snapshot.coefficients.reference.require(len(self.snapshot.model.instruments))
        return _saved(self.robust_sets.get(choice), "A robust set with these options")

    def stage(self, density: str = "window") -> SavedStage:
        found = self.first_stage if density == "window" else None
        return _saved(found, "A first stage with these weights")


@dataclass(frozen=True, eq=False)
class SavedProcess:
    fits: Sequence[SavedFit]
    mean: Snapshot
    joint: Spread | None
    effect_paths: Mapping[str, JointEstimates]
    stage_paths: Mapping[tuple[str, str], JointEstimates]  # By regressor and instrument.

    @property
    def joint_spread(self) -> Spread:
        return _saved(self.joint, "The joint covariance of so many estimates")

    def each(self, function: Callable[[SavedFit], Found], label: str) -> list[Found]:
        return list(map(function, self.fits))

    def stages(self, density: str) -> list[SavedStage]:
        self.mean.model.require_instruments("a first stage")
        return [fit.stage(density) for fit in self.fits]

    def effect_path(self, linear: Linear) -> JointEstimates:
        ((row,), (constant,)), names = linear[:2], self.mean.coefficients.names
        is_plain = np.count_nonzero(row) == 1 and row.sum() == 1 and not constant
        found = self.effect_paths.get(names[row.argmax()]) if is_plain else None
        return _saved(found, f"A uniform band for {linear.labels[0]}")

    def stage_path(self, instrument: str, endog: str, density: str) -> JointEstimates:
        found = self.stage_paths.get((endog, instrument)) if density == "window" else None
        return _saved(found, "This uniform band")


def archived_fit(fit: FitSource, asked: Sequence[SetChoice] = ()) -> SavedFit:
    """With the default robust sets, and those that were `asked` for."""
    snapshot, model = fit.snapshot, fit.snapshot.model
    choices = list(asked)
    for column in range(len(model.endog) if snapshot.has_robust_set else 0):
        shown = shown_choice(len(model.instruments), len(model.endog), column=column)
        choices += [SetChoice(column=column), shown]
    stage = _attempt(lambda: _archived_stage(fit.stage())) if model.endog else None
    sets = {choice: fit.robust_curve(choice) for choice in choices}
    return SavedFit(replace(snapshot, first_stage=None), fit.objective, sets, stage)


def _archived_stage(stage: StageSource) -> SavedStage:
    model = stage.snapshot.model
    groups = [model.instruments]
    if model.lacks_instruments(1):
        groups += [[name] for name in model.instruments]
    tests = {
        (endog, *each): stage.robust_test(each, endog) for endog in model.endog for each in groups
    }
    return SavedStage(stage.snapshot, stage.details, tests)


def archived_process(process: ProcessSource, fits: Sequence[SavedFit]) -> SavedProcess:
    model, names = process.mean.model, process.mean.coefficients.names
    effects = {
        name: _attempt(process.effect_path, read_combinations(f"`{name}`", names))
        for name in (model.endog + model.controls)[:_MOST_BANDS]
    }
    pairs = [(endog, instrument) for endog in model.endog for instrument in model.instruments]
    stages = {
        (endog, instrument): _attempt(process.stage_path, instrument, endog, "window")
        for endog, instrument in pairs[:_MOST_BANDS]
    }
    size = len(fits) * len(model.controls + model.endog)
    joint = _attempt(lambda: process.joint_spread) if size <= _LARGEST_JOINT else None
    return SavedProcess(fits, process.mean, joint, _found(effects), _found(stages))


def _attempt(function: Callable[..., Found], *arguments: Any) -> Found | None:
    """A part that does not exist on these data is left out of the file."""
    try:
        return function(*arguments)
    except EstimationError:
        return None


def _found(paths: Mapping[Any, JointEstimates | None]) -> dict[Any, JointEstimates]:
    return {key: path for key, path in paths.items() if path is not None}
