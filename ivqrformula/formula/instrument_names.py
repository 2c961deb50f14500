"""Which instruments a user means: columns, or terms that stand for several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import options
from ..errors import OptionError, listing


def named_instruments(
    given: Any, known: Sequence[str], terms: Mapping[str, list[str]]
) -> list[str]:
    """Their columns, in the model's order; by default, all. Spaces in a term do not matter."""
    if given is None:
        given = known
    elif isinstance(given, str) or not np.iterable(given):
        given = [given]
    groups = {**terms, **{name: [name] for name in known}}
    unspaced = {name.replace(" ", ""): name for name in terms}
    found: set[str] = set()
    for name in given:
        if isinstance(name, str) and name not in groups:
            name = unspaced.get(name.replace(" ", ""), name)
        found.update(groups[options.choice(name, "instrument", list(groups))])
    if not found:
        raise OptionError(f"Name at least one instrument of: {listing(known)}.")
    return [name for name in known if name in found]
