"""The instruments that an estimator uses: the user's own, or their fit of D."""

from __future__ import annotations

from typing import Literal, NamedTuple

from ..sampling.independent import INDEPENDENT
from ..sampling.scheme import Sampling
from .problem import Problem

# Each spare instrument adds noise to the objective, which moves its minimum and which the sandwich
# does not see. With more than these, a 95% interval covers about 90%.
_MOST_SPARE = 2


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
    return problem.ninstr - problem.nendog > _MOST_SPARE
