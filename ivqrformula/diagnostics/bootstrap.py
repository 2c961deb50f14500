"""Bootstrap draws that failed, are too few, or are wild."""

from __future__ import annotations

from ..errors import listing
from ..inference.bootstrap import Bootstrap
from ..inference.spread import drawn_errors
from .note import Labels, check

_ENOUGH_DRAWS = 20
_WILD = 3  # An sd this many times the IQR's estimate is wild.


@check("failed-draws", Bootstrap, "Some bootstrap draws failed.")
def failed_draws(bootstrap: Bootstrap, labels: Labels) -> str | None:
    if not bootstrap.failed:
        return None
    reps = len(bootstrap.draws) + bootstrap.failed
    return f"{bootstrap.failed} of {reps} bootstrap draws failed and are left out."


@check("few-draws", Bootstrap, "There are too few bootstrap draws.")
def few_draws(bootstrap: Bootstrap, labels: Labels) -> str | None:
    if _has_enough(bootstrap, labels):
        return None
    return f"{len(bootstrap.draws)} bootstrap draws are too few for standard errors. Use more."


@check("wild-draws", Bootstrap, "Some bootstrap draws are extreme.")
def wild_draws(bootstrap: Bootstrap, labels: Labels) -> str | None:
    is_wild = drawn_errors(bootstrap.draws, "sd") > _WILD * drawn_errors(bootstrap.draws, "iqr")
    pairs = zip(labels.exog + labels.endog, is_wild, strict=True)
    names = [name for name, wild in pairs if name and wild]
    if not (names and _has_enough(bootstrap, labels)):
        return None
    effect = "dominate" if bootstrap.resampling.errors == "sd" else "do not enter"
    return (
        f"Some bootstrap draws of {listing(names)} are extreme, a sign of weak instruments. They "
        f"{effect} the standard errors."
    )


def _has_enough(bootstrap: Bootstrap, labels: Labels) -> bool:
    shown = sum(map(bool, labels.exog + labels.endog))
    return len(bootstrap.draws) >= max(_ENOUGH_DRAWS, shown + 1)
