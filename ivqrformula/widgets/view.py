"""What the controls ask to see of a session, and the fits that are still lacking for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

from ..report.confidence_set import ConfidenceSet
from .point import Point
from .session import Choices, Session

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


class View(NamedTuple):
    """A session under the current settings of the controls."""

    session: Session
    taus: list[float]  # Where the curves pass.
    tau: float
    choices: Choices
    level: float
    band: Band
    with_sparsity: bool

    @property
    def endog(self) -> str:
        return self.session.spec.endog_names[self.choices.column]

    @property
    def mean(self) -> Point:
        """2SLS."""
        return self.session.least_squares[self.choices.column]

    @property
    def uniform_reaches(self) -> dict[str | None, float]:
        """Empty unless the uniform bands are wanted and ready."""
        is_wanted = self.band == "uniform"
        return self.session.bands.get((self.choices, self.level), {}) if is_wanted else {}

    def robust_set(self, tau: float) -> ConfidenceSet | None:
        return self.session.sets.get((tau, self.level, self.choices.column))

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

    def nearest(self) -> Point | None:
        return min(self.points(), key=lambda point: abs(point.tau - self.tau), default=None)

    def jobs(self) -> Iterator[Job]:
        """What is lacking, most wanted first."""
        session, tau, choices = self.session, self.tau, self.choices
        outward = sorted(self.taus, key=lambda each: abs(each - tau))
        if (tau, choices) not in session.points:
            yield self._job(session.add_point, tau, choices)._replace(is_urgent=True)
        for job in self.extras([tau]):
            yield job._replace(delay=0.0 if (tau, choices) in session.who else _PAINT)
        for each in outward:
            if each != tau and (each, choices) not in session.points:
                yield self._job(session.add_point, each, choices)
        if self.band == "robust":
            yield from self.extras(outward)
        is_complete = all((each, choices) in session.points for each in self.taus)
        if self.band == "uniform" and is_complete and not self.uniform_reaches:
            yield self._job(session.add_bands, tuple(self.taus), choices, self.level)
        for each in outward if self.sparsity else ():
            if (each, self.sparsity) not in session.points:
                yield self._job(session.add_point, each, self.sparsity)

    def extras(self, taus: list[float]) -> Iterator[Job]:
        """The means and the robust sets that these quantiles lack, if they are fitted."""
        session, choices = self.session, self.choices
        for tau in taus:
            if (tau, choices) not in session.points:
                continue
            if (tau, choices) not in session.who:
                yield self._job(session.add_means, tau, choices)
            if (tau, self.level, choices.column) not in session.sets:
                yield self._job(session.add_set, tau, self.level, choices.column)

    def _job(self, method: Callable[..., None], *arguments: Any) -> Job:
        return Job((self.session, method.__name__, *arguments), partial(method, *arguments))
