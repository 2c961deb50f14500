"""The instruments that an estimator uses: the user's own, or their fit of D."""

from __future__ import annotations

from typing import Literal, NamedTuple

from ..sampling.independent import INDEPENDENT
from ..sampling.scheme import Sampling
from .problem import Problem

MANY_INSTRUMENTS = 10


class Projection(NamedTuple):
    kind: Literal["none", "least squares", "jackknife"] = "none"
    sampling: Sampling = INDEPENDENT  # Which rows a jackknife leaves out together.
    automatic: bool = False  # Whether it was our choice, and not the user's.

    def applied(self, problem: Problem) -> Problem:
        if self.kind == "none" or not problem.nendog:
            return problem
        return problem.jackknifed(self.sampling) if self.kind == "jackknife" else problem.projected

    def as_asked(self) -> Projection:
        return Projection() if self.automatic else self


def has_many_instruments(problem: Problem) -> bool:
    return problem.ninstr > max(MANY_INSTRUMENTS, problem.nendog)
