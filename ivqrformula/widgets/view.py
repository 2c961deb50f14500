"""What the controls ask to see of a session, and the fits that are still lacking for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

from ..errors import listing
from ..results.estimates import ConfidenceSet
from .session import Choices, Point, Session

Band = Literal["Wald", "uniform", "robust"]
_PAINT = 0.1  # Seconds that the browser needs to draw a new fit.


class Job(NamedTuple):
    key: tuple[Any, ...]
    run: Callable[[], None]
    is_urgent: bool = False
    delay: float = 0.0  # Seconds to leave the cores to the browser first.

    @property
    def is_fit(self) -> bool:
        return self.key[1] == Session.add_point.__name__


class Pin(NamedTuple):
    """Curves that are kept for comparison."""

    name: str
    slot: int  # It decides the colour, which must outlast other pins.
    session: Session
    choices: Choices


class Interval(NamedTuple):
    """An interval under the chosen band. The marker, the bar and the sentence all read it."""

    name: str
    lower: float
    upper: float
    is_significant: bool
    critical: float = math.nan  # The largest root of a Wald statistic that is not significant.


class View(NamedTuple):
    """A session under the current settings of the controls."""

    session: Session
    taus: list[float]  # Where the curves pass.
    tau: float
    choices: Choices
    level: float
    band: Band
    with_sparsity: bool
    pins: tuple[Pin, ...] = ()

    @property
    def endog(self) -> str:
        return self.session.spec.endog_names[self.choices.column]

    @property
    def endog_label(self) -> str:
        return self.session.label(self.endog)

    @property
    def effect_title(self) -> str:
        is_unconditional = self.session.spec.is_unconditional
        return f"{'Unconditional effect' if is_unconditional else 'Effect'} of {self.endog_label}"

    @property
    def mean(self) -> Point:
        """2SLS."""
        return self.session.least_squares[self.choices.column]

    @property
    def shows_tests(self) -> bool:
        """If any term has several columns, all are drawn as test statistics, on one scale."""
        return self.session.has_joint_terms or any(pin.session.has_joint_terms for pin in self.pins)

    def of(self, pin: Pin) -> View:
        """A pinned session under the same controls, and for the same regressor if it has that."""
        names, choices = pin.session.spec.endog_names, pin.choices
        if self.endog in names:
            choices = choices._replace(column=names.index(self.endog))
        return self._replace(session=pin.session, choices=choices, with_sparsity=False)

    def other_outcome(self, shown: View) -> str:
        """Such as " on wage", if this pinned view's outcome is not that of the `shown` view."""
        own = self.session.spec.outcome_name
        return "" if own == shown.session.spec.outcome_name else f" on {self.session.label(own)}"

    @property
    def uniform_critical_values(self) -> dict[str | None, float]:
        """Empty unless the uniform bands are wanted and ready."""
        is_wanted = self.band == "uniform"
        return self.session.bands.get((self.choices, self.level), {}) if is_wanted else {}

    def robust_set(self, tau: float) -> ConfidenceSet | None:
        return self.session.sets.get((tau, self.level, self.choices.column))

    def interval(self, point: Point, term: str | None = None) -> Interval:
        """Of an instrument, or else of the effect. It is Wald's until the band is ready."""
        found = self.robust_set(point.tau)
        if term is None and self.band == "robust" and found is not None:
            lower, upper = found.hull
            return Interval("weak-IV-robust CI", lower, upper, lower > 0 or upper < 0)
        reading = point.effect if term is None else point.terms[term]
        name, critical = "uniform band", self.uniform_critical_values.get(term)
        if critical is None:
            name, critical = "CI", math.nan
            if not math.isnan(reading.test.value):
                critical = math.sqrt(reading.test.at_critical_value(self.level).value)
        margin, is_significant = critical * reading.error, reading.test.value > critical**2
        return Interval(
            name, reading.value - margin, reading.value + margin, is_significant, critical
        )

    @property
    def sparsity(self) -> Choices | None:
        """The choices behind the extra curve, if one is shown."""
        is_extra = self.with_sparsity and self.choices.density != "sparsity"
        return Choices("sparsity", 0.0, self.choices.column) if is_extra else None

    def points(self, choices: Choices | None = None) -> list[Point]:
        """Every quantile fitted so far, in order."""
        found = list(self.session.points.items())  # A copy, since the worker may be adding one.
        return sorted(
            (each for (_, key), each in found if key == (choices or self.choices)),
            key=lambda each: each.tau,
        )

    def point(self, tau: float) -> Point | None:
        return self.session.points.get((tau, self.choices))

    def nearest(self) -> Point | None:
        return min(self.points(), key=lambda point: abs(point.tau - self.tau), default=None)

    def failure(self, tau: float) -> str:
        """Why there is no fit at that quantile, if it was tried and failed."""
        return self.session.failures.get(self.fitting(tau).key, "")

    def problems(self) -> list[str]:
        """The failures that bear on what is shown."""
        failed = [tau for tau in dict.fromkeys([self.tau, *self.taus]) if self.failure(tau)]
        where = listing(f"{tau:g}" for tau in failed)
        found = [f"The fit failed at τ = {where}. {self.failure(failed[0])}"] if failed else []
        others = (job.key for job in self._wanted() if not job.is_fit)
        found += [key[0].failures.get(key, "") for key in others]
        return list(dict.fromkeys(filter(None, found)))

    def jobs(self) -> Iterator[Job]:
        """What is lacking and has not failed, most wanted first."""
        return (job for job in self._wanted() if job.key not in job.key[0].failures)

    def _wanted(self) -> Iterator[Job]:
        tau, views = self.tau, [self, *map(self.of, self.pins)]
        outward = sorted(self.taus, key=lambda each: abs(each - tau))
        if self.point(tau) is None:
            yield self.fitting(tau)._replace(is_urgent=True)
        for job in self.extras([tau]):
            yield job._replace(delay=0.0 if (tau, self.choices) in self.session.who else _PAINT)
        for each in dict.fromkeys([tau, *outward]):
            yield from (view.fitting(each) for view in views if view.point(each) is None)
        for view in views:
            yield from view.band_jobs(outward)
        for each in outward if self.sparsity else ():
            if (each, self.sparsity) not in self.session.points:
                yield self._job(self.session.add_point, each, self.sparsity)

    def band_jobs(self, outward: list[float]) -> Iterator[Job]:
        if self.band == "robust":
            yield from self.extras(outward)
        taus = tuple(tau for tau in self.taus if not self.failure(tau))
        is_complete = all(self.point(tau) is not None for tau in taus)
        if self.band == "uniform" and taus and is_complete and not self.uniform_critical_values:
            yield self._job(self.session.add_bands, taus, self.choices, self.level)

    def extras(self, taus: list[float]) -> Iterator[Job]:
        """The means and the weak-IV-robust intervals that these quantiles lack, once fitted."""
        session, choices = self.session, self.choices
        for tau in taus:
            if self.point(tau) is None:
                continue
            if (tau, choices) not in session.who:
                yield self._job(session.add_means, tau, choices)
            if (tau, self.level, choices.column) not in session.sets:
                yield self._job(session.add_set, tau, self.level, choices.column)

    def is_being_computed(self, tau: float) -> bool:
        """Whether that quantile's weak-IV-robust interval is still to come."""
        job = self._job(self.session.add_set, tau, self.level, self.choices.column)
        return self.robust_set(tau) is None and job.key not in self.session.failures

    def ahead(self, tau: float) -> Iterator[Job]:
        """The fit at the slider's likely next position, unless it is known or has failed."""
        job = self._job(self.session.prepare, tau)
        is_known = tau in self.session.prepared or self.point(tau) is not None
        if not (is_known or job.key in self.session.failures):
            yield job

    def fitting(self, tau: float) -> Job:
        return self._job(self.session.add_point, tau, self.choices)

    def _job(self, method: Callable[..., None], *arguments: Any) -> Job:
        key = (self.session, method.__name__, *arguments)
        return Job(key, partial(_recording_failure, self.session, key, partial(method, *arguments)))


def _recording_failure(session: Session, key: tuple[Any, ...], run: Callable[[], None]) -> None:
    try:
        run()
    except Exception as error:  # Nobody would see it raised in the background.
        session.failures[key] = str(error) or type(error).__name__
