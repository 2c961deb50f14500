"""The Python that gives what the explorer shows. Names and labels appear only as literals."""

from __future__ import annotations

import contextlib
import json
import math
import numbers
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from ..formula.data import UserFrame, as_pandas
from .inputs import Inputs
from .view import View

_WIDTH, _LONGEST = 88, 1000  # Characters in a line, and values in a list.
_PER_OBSERVATION = ("weights", "clusters", "periods", "censored")


def script(view: View, inputs: Inputs) -> str:
    """It sets `mod`, `res`, `first_stage` and `proc` from a frame named `data`, and plots."""
    session, spell = view.session, _Speller(inputs.data)
    model, options = session.model, spell.keywords(session.fit_options)
    lines = ["# `mod` is your model, which was built from arrays."]
    if model.formula is not None:
        structure = {key: each for key, each in inputs.structure.items() if not _is_default(each)}
        structure |= {"unconditional": True} if model.unconditional else {}
        arguments = [_text(model.formula), "data", *spell.keywords(structure)]
        lines = [_call("mod = IVQR.from_formula", arguments)]

    taus = [tau for tau in view.taus if not view.failure(tau)]
    lines += [_call("res = mod.fit", [repr(view.tau), *options])]
    lines += [_call("proc = mod.fit_process", [spell.value(taus), *options])]
    if session.labels:
        lines += [
            f"labels = {spell.value({key: str(each) for key, each in session.labels.items()})}"
        ]
    lines += _first_stage_and_plots(view, spell)

    encoder = session.spec.source.encoder
    outside = [*spell.undefined, *(encoder.outside_names() if encoder else ())]
    names = [name for name in dict.fromkeys(outside) if name.isidentifier()]
    opening = ["from ivqrformula import IVQR", ""] if model.formula is not None else []
    if names:
        opening.append(f"# First define these as you did for the explorer: {listing(names, 99)}.")
    return "\n".join([*opening, *lines])


def _first_stage_and_plots(view: View, spell: _Speller) -> list[str]:
    density, width, _ = view.choices
    shared: dict[str, Any] = {} if view.level == 0.95 else {"level": view.level}
    shared |= {"uniform": True} if view.band == "uniform" else {}
    labels = ["labels=labels"] if view.session.labels else []
    endog = {"endog": view.endog} if len(view.session.spec.endog_names) > 1 else {}
    weights = {} if density == "window" else {"density": density}

    def stage_of(fit: str) -> str:
        if width:
            return f"{fit}.fit_first_stage(bandwidth=max({width:g}, {fit}.first_stage.bandwidth))"
        return f"{fit}.fit_first_stage({_text(density)})" if weights else f"{fit}.first_stage"

    failed = {point.tau for point in view.points() if point.failure}
    lines = ["# These first-stage weights fail at this quantile."]
    if view.tau not in failed:
        lines = [f"first_stage = {stage_of('res')}"]
    if width or failed & set(view.taus):  # plot_first_stage takes neither.
        taus = (
            spell.value([tau for tau in view.taus if tau not in failed]) if failed else "proc.taus"
        )
        lines.append(_call("stages = dict", [f"(tau, {stage_of('proc[tau]')}) for tau in {taus}"]))
    else:
        arguments = spell.keywords(endog | weights | shared)
        lines.append(_call("proc.plot_first_stage", [*arguments, *labels]))
    if view.sparsity and not any(point.failure for point in view.points(view.sparsity)):
        arguments = spell.keywords(endog | {"density": "sparsity"})
        lines.append(_call("proc.plot_first_stage", [*arguments, *labels]))
    shared |= {"robust": True} if view.band == "robust" else {}
    name = [_text(view.endog)] if endog else []
    return [*lines, _call("proc.plot", [*name, *spell.keywords(shared), *labels])]


def _is_default(value: Any) -> bool:
    if isinstance(value, tuple | list) and len(value) == 2:  # Bounds.
        return value[0] is None and value[1] is None
    return value is None or value is True


def _call(function: str, arguments: list[str]) -> str:
    if len(line := f"{function}({', '.join(arguments)})") <= _WIDTH:
        return line
    is_generator = function.endswith("dict")
    body = ",\n".join(arguments) + ("" if is_generator else ",")
    return f"{function}(\n{textwrap.indent(body, '    ')}\n)"


def _text(text: str) -> str:
    """A string literal in double quotes, or by repr if it holds anything unprintable."""
    return json.dumps(text, ensure_ascii=False) if text.isprintable() else repr(str(text))


class _Speller:
    """Writes values as literals. What cannot be written becomes a variable for the user to set."""

    def __init__(self, data: UserFrame) -> None:
        self._data = data
        self.undefined: list[str] = []

    def keywords(self, given: Mapping[str, Any]) -> list[str]:
        return [f"{name}={self.value(each, name)}" for name, each in given.items()]

    def value(self, value: Any, keyword: str = "") -> str:
        if value is None or isinstance(value, bool | np.bool_):
            return str(value)
        if isinstance(value, str):
            return _text(value)
        if isinstance(value, numbers.Integral):
            return str(int(value))
        if isinstance(value, numbers.Real):
            return repr(float(value)) if math.isfinite(value) else f'float("{float(value)}")'
        if isinstance(value, Mapping):
            items = (
                f"{self.value(key)}: {self.value(each, keyword)}" for key, each in value.items()
            )
            return f"{{{', '.join(items)}}}"
        if keyword in _PER_OBSERVATION and not (
            isinstance(value, list | tuple) and len(value) <= 2
        ):
            return self._column(value) or self._variable(keyword)
        if (
            isinstance(value, pd.DataFrame)
            or not isinstance(value, Collection)
            or len(value) > _LONGEST
        ):
            return self._variable(keyword)
        return f"[{', '.join(self.value(each, keyword) for each in value)}]"

    def _column(self, values: Any) -> str | None:
        """The name of the data's column that holds these values, if the values carry that name."""
        series = as_pandas(values)
        if isinstance(series, pd.Series) and isinstance(series.name, str):
            with contextlib.suppress(DataError, TypeError):  # Such as other categories.
                column = self._data.column(series.name)
                if series.index.equals(column.index) and ((series == column) | column.isna()).all():
                    return _text(series.name)
        return None

    def _variable(self, keyword: str) -> str:
        count = sum(name.startswith(keyword) for name in self.undefined)
        self.undefined.append(f"{keyword}_{count + 1}" if count else keyword)
        return self.undefined[-1]
