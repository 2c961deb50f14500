"""Results from a file."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import NoReturn

from .archive import SavedFit, needs_data
from .disk import read_file
from .estimates import ModelFacts
from .fit import IVQRResults
from .process import IVQRProcess


@dataclass(frozen=True)
class _ColumnsWithoutData:
    role: str
    cols: list[str]

    def __getattr__(self, name: str) -> NoReturn:
        # Unpickling asks for attributes before there is a role.
        raise AttributeError(str(needs_data(f"model.{vars(self).get('role')}.{name}")))


class _ModelWithoutData:
    """The formula, and the names that other packages' tables read from a model."""

    def __init__(self, facts: ModelFacts) -> None:
        self.formula = facts.formula
        self.dependent = _ColumnsWithoutData("dependent", [facts.outcome])
        self.endog = _ColumnsWithoutData("endog", list(facts.endog))
        self.instruments = _ColumnsWithoutData("instruments", list(facts.instruments))

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(str(needs_data(f"model.{name}")))


def load(path: str | os.PathLike[str]) -> IVQRResults | IVQRProcess:
    """Read the fit or the process that `save` wrote. No code in the file is run.

    Its estimates, first stage, robust sets, notes, tables and plots are those that were saved.
    Whatever needs the data, such as `resids`, `predict` or a new test, raises an `OptionError`.
    """
    saved = read_file(path)
    if isinstance(saved, SavedFit):
        return IVQRResults(_ModelWithoutData(saved.snapshot.model), saved)
    return IVQRProcess(_ModelWithoutData(saved.mean.model), saved)
