"""Load a saved result. Nothing in a file is ever run.

A value that the writer never puts in its place raises an error, so that damage cannot pass for a
result. What any release has written must stay readable.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, get_args

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..files import checked_path
from ..inference.distribution import (
    NO_GROUPS,
    Combination,
    Covariance,
    Distribution,
    Drawn,
    GroupFits,
    Normal,
)
from ..inference.process import JointEstimates
from ..inference.robust_sets import RobustSet, SetChoice
from ..notes import SAMPLE_CODES, Note, unidentified, unresolved, weak
from ..options import DensityName, RobustStatistic
from ..sampling.reference import CHI_SQUARE, Reference, TestStatistic
from .estimates import (
    Coefficients,
    Estimates,
    ModelFacts,
    Objective,
    StageDetails,
    StageEquation,
)
from .fit import IVQRResults
from .process import IVQRProcess
from .state import Cache, FitState, ProcessState, StageState, missing_stage, needs_data
from .writing import FORMAT, VERSION

Json = dict[str, Any]
_NAN, _INFINITE = ("nan",), ("inf", "-inf")
_NOT_FINITE = _NAN + _INFINITE
_ROUNDING = 1e-8  # How far below zero a variance or a statistic that is truly zero may come out.


def load(path: str | os.PathLike[str]) -> IVQRResults | IVQRProcess:
    """Read the fit or the process that `save` wrote. No code in the file is run.

    Its estimates, first stage, confidence sets, notes, tables and plots are as they were saved.
    Whatever needs the data, such as `resids`, `predict` or a new test, raises an `OptionError`.
    """
    state = _read(path)
    if isinstance(state, FitState):
        return IVQRResults(_ModelWithoutData(state.model), state)
    return IVQRProcess(_ModelWithoutData(state.fits[0].model), state)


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


def _read(path: str | os.PathLike[str]) -> FitState | ProcessState:
    content, name = checked_path(path).read_bytes(), repr(str(path))
    foreign = DataError(f"{name} is not a result that ivqrformula saved. Write one with save().")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if content and FORMAT.encode() not in content[:40].partition(b'"format"')[2]:
            raise foreign from None
        raise DataError(f"{name} is cut short or damaged. Copy it again, or refit.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    try:
        if (version := _count(document["version"], 1)) <= VERSION:
            return _document(document)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged: {fault}. Copy it again, or refit.") from None
    raise DataError(
        f"{name} has format version {version}, and this release reads up to version {VERSION}. "
        "Upgrade ivqrformula."
    )


def _document(given: Json) -> FitState | ProcessState:
    model = _model(given["model"])
    fits = [_quantile_fit(each, model) for each in _list(given["fits"])]
    taus = [fit.tau for fit in fits]
    _require(taus and taus == sorted(set(taus)), "the quantiles are missing or out of order")
    is_process = _choice(given["kind"], "fit", "process") == "process"
    if is_process or "least_squares" in given:  # Version 1 has none for a single fit.
        mean = _least_squares(given["least_squares"], model)
        for fit in fits:
            fit.cache["Least squares"] = mean
    if not is_process:
        _require(len(fits) == 1, "a single fit has several quantiles")
        return fits[0]
    process, names = ProcessState(fits, Cache()), fits[0].coefficients.names
    count = sum(fit.has_std_errors for fit in fits)
    if given["joint_spread"] is not None:
        size = count * len(fits[0].coefficients.distribution.params)
        process.cache["joint"] = _covariance(given["joint_spread"], size)
    for each in _list(given["bands"]):
        picker = np.equal(names.index(_text(each["name"])), np.arange(len(names)))
        process.cache[("band", *picker, 0)] = _path(each, count)
    for each in _list(given["first_stage_bands"]):
        key = "first-stage band", _text(each["endog"]), _text(each["name"]), "window"
        process.cache[key] = _path(each, count)
    return process


def _least_squares(given: Json, model: ModelFacts) -> FitState:
    mean = _fit(given, model)
    _require(np.isnan(mean.tau), "least squares has a quantile")
    if model.endog:
        mean.cache["stage", "window"] = _stage(given["first_stage"], mean)
    return mean


def _text(value: Any) -> str:
    _require(isinstance(value, str), f"{value!r:.40} stands where text belongs")
    return str(value)


def _flag(value: Any) -> bool:
    _require(isinstance(value, bool), f"{value!r:.40} stands where true or false belongs")
    return bool(value)


def _list(value: Any) -> list[Any]:
    _require(isinstance(value, list), "a list is missing")
    return list(value)


def _texts(value: Any) -> list[str]:
    return [_text(each) for each in _list(value)]


def _choice(value: Any, *known: str) -> str:
    _require(value in known, f"{value!r:.40} is none of {', '.join(known)}")
    return str(value)


def _fraction(value: Any) -> float:
    number = _number(value, 0, 1)
    _require(0 < number < 1, f"the number {value} is out of range")
    return number


def _statistic(value: Any) -> float:
    """It is NaN where there is no test, and an exact fit can make it infinite."""
    return _number(value, -_ROUNDING, allow=_NOT_FINITE)


def _model(given: Json) -> ModelFacts:
    nobs, controls = _count(given["nobs"], 1), _texts(given["controls"])
    partialled_out = given.get("partialled_out")  # Version 1 had only conditional effects.
    return ModelFacts(
        formula=None if given["formula"] is None else _text(given["formula"]),
        outcome=_text(given["outcome"]),
        controls=controls,
        constant=None if given["constant"] is None else _choice(given["constant"], *controls),
        endog=_texts(given["endog"]),
        instruments=_texts(given["instruments"]),
        terms={term: _texts(names) for term, names in given["instrument_terms"].items()},
        absorbed={name: _count(levels, 1, nobs) for name, levels in given["absorbed"].items()},
        nobs=nobs,
        df_model=_count(given["df_model"], 1, nobs),
        is_weighted=_flag(given["weighted"]),
        cluster_counts=(),  # Each fit has its own.
        ncensored=_count(given["censored_rows"], 0, nobs),
        partialled_out=None if partialled_out is None else _texts(partialled_out),
        weights_name=_text(given.get("weights_name", "")),
    )


def _quantile_fit(given: Json, model: ModelFacts) -> FitState:
    _fraction(given["tau"])
    objective = None
    if (found := given["objective"]) is not None:
        alphas = _array(found["effects"], -1, len(model.endog))
        values = _array(found["values"], len(alphas), allow=_NOT_FINITE)
        objective = Objective(alphas, values, _flag(found["grid"]))
    fit = replace(_fit(given, model), objective=objective)
    if given["first_stage"] is not None:
        fit.cache["stage", "window"] = stage = _stage(given["first_stage"], fit)
        stage.cache.update(_stage_details(given["first_stage"], fit.model))
    elif model.endog and not fit.informative:
        # Version 1 may have no first stage for a quantile that censoring hides.
        fit.cache["stage", "window"] = missing_stage(fit, "window")
    fit.cache.update(_robust_set(each, model) for each in _list(given["robust_sets"]))
    return fit


def _fit(given: Json, model: ModelFacts) -> FitState:
    coefficients, notes = _coefficients(given["coefficients"]), _notes(given["notes"])
    is_named = set(model.controls + model.endog) <= set(coefficients.names)
    _require(is_named, "the coefficients are not the model's")
    has_std_errors = _flag(given["resolved"])
    is_explained = any(note.code in (unresolved.code, unidentified.code) for note in notes)
    _require(
        has_std_errors or is_explained, "a quantile lacks standard errors, and no note says why"
    )
    clusters = tuple(_count(each, 1, model.nobs) for each in _list(given["clusters"]))
    return FitState(
        model=model._replace(
            cluster_counts=clusters, covariance=_text(given.get("covariance", ""))
        ),
        estimator=_text(given["estimator"]),
        tau=_number(given["tau"], 0, 1, allow=_NAN),
        informative=_count(given["informative_rows"], 0, model.nobs),
        coefficients=coefficients,
        cov_type=_text(given["cov_type"]),
        tuning={name: _number(value, 0) for name, value in given["tuning"].items()},
        has_std_errors=has_std_errors,
        sample_notes=tuple(note for note in notes if note.code in SAMPLE_CODES),
        cache=Cache({"notes": notes, "F": _statistic(given["first_stage_f"])}),
    )


def _notes(given: Any) -> tuple[Note, ...]:
    return tuple(
        Note(_text(each["text"]), _text(each["code"]), _flag(each["doubt"]), _text(each["brief"]))
        for each in _list(given)
    )


def _coefficients(given: Json) -> Coefficients:
    names, dummies = _texts(given["names"]), given["dummies"]
    params = _array(given["params"], len(names) if dummies is None else -1)
    combination, groups = Combination.of_slopes(np.eye(len(params))), NO_GROUPS
    if dummies is not None:
        values = _array(dummies["group_values"], -1)
        groups = GroupFits(values, _standard_errors(dummies["group_errors"], len(values)))
        entries = _array(dummies["groups"], -1, 3)
        rows, columns, signs = entries.T
        is_sound = (entries == entries.round()).all() and (np.abs(signs) <= 1).all()
        _require(is_sound, "the dummies do not match their groups")
        places, shape = (rows.astype(int), columns.astype(int)), (len(names), len(values))
        slopes = _array(dummies["slopes"], len(names), len(params))
        combination = Combination(slopes, sparse.csr_array((signs, places), shape=shape))
    lost = _array(given["unidentified"], -1, len(params)).T
    distribution = Distribution(params, _covariance(given["spread"], len(params)), groups, lost)
    return Coefficients(names, combination, distribution, _reference(given["law"]))


def _standard_errors(cells: Any, size: int) -> np.ndarray:
    errors = _array(cells, size, allow=_NAN)
    _require(not (errors < 0).any(), "a standard error is negative")
    return errors


def _covariance(given: Json, size: int) -> Covariance:
    floors = tuple(_triangle(each, size) for each in _list(given.get("floors", [])))
    if _choice(given["kind"], "covariance", "draws") == "covariance":
        return Normal(_triangle(given["cov"], size), floors)
    rescale = tuple(_triangle(each, size) for each in _list(given["rescale"]))
    draws = _array(given["draws"], -1, size, allow=_NOT_FINITE)  # A draw can fail.
    _require(len(draws) > 1 and len(rescale) in (0, 2), "a part of the bootstrap is missing")
    return Drawn(draws, _choice(given["errors"], "iqr", "sd"), rescale, floors)


def _reference(given: Json) -> Reference:
    if _choice(given["kind"], "chi2", "hotelling") == "chi2":
        return CHI_SQUARE
    return Reference(_count(given["clusters"], 1), _flag(given.get("unbiased", False)))


def _robust_set(given: Json, model: ModelFacts) -> tuple[SetChoice, RobustSet]:
    choice = SetChoice(
        _fraction(given["level"]),
        _choice(given["statistic"], *get_args(RobustStatistic)),
        _count(given["endog"], 0, len(model.endog) - 1),
        _flag(given["projected"]),
        _count(given["seed"], 0, 2**256),
    )
    ends = _array(given["intervals"], -1, 2, allow=_INFINITE)
    _require((ends[:, 0] <= ends[:, 1]).all(), "an interval ends before it starts")
    alphas = _array(given["effects"], -1)
    values = _array(given["values"], len(alphas), allow=_NOT_FINITE)
    critical = np.broadcast_to(_array(given["critical"], -1, allow=_NOT_FINITE), len(alphas))
    return choice, RobustSet([(low, high) for low, high in ends.tolist()], alphas, values, critical)


def _stage_details(given: Json, model: ModelFacts) -> dict[Any, Any]:
    known: dict[Any, Any] = {
        ("robust test", _text(each["endog"]), *_texts(each["instruments"])): _test(each)
        for each in _list(given["robust_tests"])
    }
    known["details"] = StageDetails(
        _array(given["r_squareds"], 3, len(model.endog), allow=_NOT_FINITE),
        _array(given["means"], len(model.endog + model.controls), 2, allow=_NAN),
    )
    return known


def _stage(given: Json, fit: FitState) -> StageState:
    model, names = fit.model, fit.stage_names
    equations = {}
    for endog in model.endog:
        found = given["equations"][endog]
        values = _array(found["params"], len(names), allow=_NAN)
        errors = _standard_errors(found["std_errors"], len(names))
        equations[endog] = StageEquation(
            Estimates(names, values, errors, _reference(found["law"])),
            _triangle(found["instrument_cov"], len(model.instruments)),
            {_choice(name, *names): _test(test) for name, test in found["tests"].items()},
        )
    if "f_statistic" in given:
        strength, weakness = _statistic(given["f_statistic"]), _notes(given["weakness"])
    else:  # Version 1 kept both with the fit.
        strength = fit.f_statistic
        weakness = tuple(note for note in fit.notes if note.code == weak.code)
    return StageState(
        cache=Cache(),
        model=model,
        tau=fit.tau,
        density=_choice(given["density"], *get_args(DensityName), "given"),
        bandwidth=None if given["bandwidth"] is None else _number(given["bandwidth"], 0),
        cap=None if given["cap"] is None else _number(given["cap"], 0),
        effective_nobs=_number(given["effective_nobs"], 0),
        crossing_share=_number(given["crossing_share"], 0, 1),
        equations=equations,
        notes=_notes(given["notes"]),
        f_statistic=strength,
        weakness=weakness,
        allows_for_effect=_flag(given.get("allows_for_effect", False)),
    )


def _test(given: Json) -> TestStatistic:
    return TestStatistic(
        _statistic(given["stat"]), _count(given["df"], 1), _reference(given["law"])
    )


def _path(given: Json, count: int) -> JointEstimates:
    noise = None if given["noise"] is None else _triangle(given["noise"], count)
    values, cov = _array(given["values"], count), _triangle(given["cov"], count)
    return JointEstimates(values, cov, _reference(given["law"]), noise=noise)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _array(cells: Any, *shape: int, allow: Sequence[str] = ()) -> np.ndarray:
    """An array of that shape, in which one length may be -1 for any.

    Its numbers are finite, except for the spellings in `allow`.
    """
    given = np.array(cells, dtype=object)
    for cell in given.ravel():
        is_finite = type(cell) in (int, float) and math.isfinite(cell)
        if not is_finite and cell not in allow:
            raise ValueError(f"{cell!r:.40} stands where a finite number belongs")
    array = given.astype(float)
    _require(not array.size or array.ndim == len(shape), "an array has the wrong shape")
    return array.reshape([max(each, 0) for each in shape] if not array.size else shape)


def _number(cell: Any, low: float, high: float = np.inf, allow: Sequence[str] = ()) -> float:
    number = _array(cell, allow=allow).item()
    _require(np.isnan(number) or low <= number <= high, f"the number {cell} is out of range")
    return number


def _count(cell: Any, low: int, high: float = 2**63) -> int:
    _require(type(cell) is int and low <= cell <= high, f"{cell!r:.40} is not a possible count")
    return int(cell)


def _triangle(rows: list[Any], size: int) -> np.ndarray:
    """A covariance. It holds NaN for estimates that have no standard error."""
    _require(len(rows) == size, "a covariance has the wrong size")
    matrix = np.empty((size, size))
    for at, row in enumerate(rows):
        matrix[at, : at + 1] = matrix[: at + 1, at] = _array(row, at + 1, allow=_NAN)
    rounding = _ROUNDING * np.abs(np.nan_to_num(matrix)).max(initial=_ROUNDING)
    _require(not (np.diag(matrix) < -rounding).any(), "a variance is negative")
    return matrix
