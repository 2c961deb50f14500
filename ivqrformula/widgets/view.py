"""What the controls ask to see of a session, and the fits that are still lacking for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from .point import Point
from .session import Choices, Session

_PAINT = 0.1  # Seconds that the browser needs to draw a new fit.


class Job(NamedTuple):
    key: tuple[Any, ...]
    run: Callable[[], None]
    is_urgent: bool = False
    delay: float = 0.0  # Seconds to leave the cores to the browser first.


class View(NamedTuple):
    """A session under the current settings of the controls."""

    session: Session
    taus: list[float]  # Where the curves pass.
    tau: float
    choices: Choices
    level: float
    uniform: bool
    with_sparsity: bool

    @property
    def endog(self) -> str:
        return self.session.spec.endog_names[self.choices.column]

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
        session, tau, level = self.session, self.tau, self.level
        outward = sorted(self.taus, key=lambda each: abs(each - tau))
        wanted = [(each, self.choices) for each in (tau, *outward)]
        wanted += [(each, self.sparsity) for each in outward if self.sparsity]
        for key in wanted:
            if key not in session.points:
                yield Job(
                    (session, "point", *key), partial(session.add_point, *key), key == wanted[0]
                )
        is_complete = all((each, self.choices) in session.points for each in self.taus)
        if self.uniform and is_complete and (self.choices, level) not in session.bands:
            yield Job(
                (session, "bands", self.choices, level),
                partial(session.add_bands, self.taus, self.choices, level),
            )
        has_set = session.spec.problem.nendog == 1 and (tau, self.choices) in session.points
        if has_set and session.record(tau).fit.is_resolved and (tau, level) not in session.sets:
            yield Job(
                (session, "set", tau, level),
                partial(session.add_set, tau, level),
                delay=0.0 if tau in self.taus else _PAINT,
            )
