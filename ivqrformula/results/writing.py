"""Save a result as JSON, without its data. Every key is part of the format, and stays for good."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import os
from typing import Any

import numpy as np

from .. import files
from ..errors import EstimationError, IVQRWarning, OptionError, warn
from ..inference.distribution import Covariance, Drawn, Normal
from ..inference.process import JointEstimates
from ..inference.robust_sets import RobustSet, SetChoice, shown_choice
from ..notes import Note
from ..parallel import in_threads
from ..sampling.reference import Reference, TestStatistic
from .estimates import Coefficients, ModelFacts, StageEquation
from .restrictions import read_combinations
from .state import FitState, ProcessState, StageState, for_each

Json = dict[str, Any]
FORMAT, VERSION = "ivqrformula", 2
_TABLE_SUFFIXES = (".tex", ".docx", ".xlsx", ".md", ".html", ".csv")
_MOST_BANDS = 20  # Of each stage. Those of further controls or instruments need the data.
_LARGEST_JOINT = 2000  # Estimates across all the quantiles. Their covariance would take 40 MB.
# A part that does not exist on these data, or that a loaded result lacks, is left out of the file.
_IF_AVAILABLE = functools.partial(contextlib.suppress, EstimationError, OptionError)


def save(state: FitState | ProcessState, path: str | os.PathLike[str]) -> None:
    """Write the file whole or not at all."""
    if files.checked_path(path).suffix.lower() in _TABLE_SUFFIXES:
        warn(
            f"save() writes the results as JSON, whatever the name. For a table, use "
            f"summary.save({str(path)!r}).",
            IVQRWarning,
        )
    if isinstance(state, FitState):
        body: Json = {
            "kind": "fit",
            "model": _model(state.model),
            "fits": for_each([state], _fit, "Saving"),
        }
        with _IF_AVAILABLE():
            body["least_squares"] = _least_squares(state.least_squares())
    else:
        body = _process(state)
    document = {"format": FORMAT, "version": VERSION, **body}
    text = json.dumps(document, allow_nan=False, separators=(",", ":"))
    files.write(path, f"{text}\n".encode("ascii"))


def _process(process: ProcessState) -> Json:
    fits, mean = process.each(_fit, "Saving"), process.least_squares
    model, joint, bands, stage_bands = mean.model, None, [], []
    if len(fits) * len(model.controls + model.endog) <= _LARGEST_JOINT:
        with _IF_AVAILABLE():
            joint = _covariance(process.joint_covariance)
    for name in (model.endog + model.controls)[:_MOST_BANDS]:
        with _IF_AVAILABLE():
            linear = read_combinations(f"`{name}`", mean.coefficients.names)
            bands.append({"name": name} | _path(process.effect_path(linear)))
    pairs = [(endog, name) for endog in model.endog for name in model.instruments]
    for endog, name in pairs[:_MOST_BANDS]:
        with _IF_AVAILABLE():
            path = process.stage_path(name, endog, "window")
            stage_bands.append({"endog": endog, "name": name} | _path(path))
    return {
        "kind": "process",
        "model": _model(model),
        "fits": fits,
        "least_squares": _least_squares(mean),
        "joint_spread": joint,
        "bands": bands,
        "first_stage_bands": stage_bands,
    }


def _least_squares(mean: FitState) -> Json:
    return _estimates(mean) | {"first_stage": _stage(mean.stage()) if mean.model.endog else None}


def _model(model: ModelFacts) -> Json:
    return {
        "formula": model.formula,
        "outcome": model.outcome,
        "controls": model.controls,
        "constant": model.constant,
        "endog": model.endog,
        "instruments": model.instruments,
        "instrument_terms": dict(model.terms),
        "absorbed": dict(model.absorbed),
        "nobs": model.nobs,
        "df_model": int(model.df_model),
        "weighted": model.is_weighted,
        "weights_name": model.weights_name,
        "censored_rows": model.ncensored,
        "partialled_out": model.partialled_out,
    }


def _fit(fit: FitState) -> Json:
    """One fit, with the default weak-IV-robust confidence sets and any others computed so far."""
    model, objective, stage = fit.model, None, None
    if fit.objective is not None:
        alphas, values, is_grid = fit.objective
        objective = {"effects": _written(alphas), "values": _written(values), "grid": is_grid}
    choices = {key for key in list(fit.cache) if isinstance(key, SetChoice)}
    for column in range(len(model.endog) if fit.has_robust_set else 0):
        shown = shown_choice(len(model.instruments), len(model.endog), column=column)
        choices |= {SetChoice(column=column), shown}
    if model.endog:
        with _IF_AVAILABLE():
            stage = _stage(fit.stage()) | _stage_details(fit.stage())
    return _estimates(fit) | {
        "objective": objective,
        "robust_sets": in_threads(
            lambda each: _robust_set(each, fit.robust_curve(each)), sorted(choices)
        ),
        "first_stage": stage,
    }


def _estimates(fit: FitState) -> Json:
    return {
        "estimator": fit.estimator,
        "tau": _written(fit.tau),
        "informative_rows": fit.informative,
        "clusters": list(fit.model.cluster_counts),
        "cov_type": fit.cov_type,
        "covariance": fit.model.covariance,
        "tuning": {name: _written(value) for name, value in fit.tuning.items()},
        "resolved": bool(fit.has_std_errors),
        "first_stage_f": _written(fit.f_statistic),
        "notes": list(map(_note, fit.notes)),
        "coefficients": _coefficients(fit.coefficients),
    }


def _note(note: Note) -> Json:
    return {"code": note.code, "doubt": note.is_doubt, "text": str(note), "brief": note.brief}


def _coefficients(coefficients: Coefficients) -> Json:
    distribution, (slopes, groups) = coefficients.distribution, coefficients.combination
    dummies = None
    if groups.shape[1]:
        entries = groups.tocoo()
        dummies = {
            "slopes": _written(slopes),
            "groups": np.column_stack([entries.row, entries.col, entries.data])
            .astype(int)
            .tolist(),
            "group_values": _written(distribution.groups.values),
            "group_errors": _written(distribution.groups.errors),
        }
    return {
        "names": coefficients.names,
        "params": _written(distribution.params),
        "spread": _covariance(distribution.covariance),
        "unidentified": _written(distribution.lost.T),
        "dummies": dummies,
        "law": _reference(coefficients.reference),
    }


def _covariance(covariance: Covariance) -> Json:
    if isinstance(covariance, Normal):
        return {"kind": "covariance", "cov": _written_triangle(covariance.matrix)} | _floors(
            covariance
        )
    assert isinstance(covariance, Drawn)
    return {
        "kind": "draws",
        "draws": _written(covariance.draws),
        "errors": covariance.errors,
        "rescale": list(map(_written_triangle, covariance.rescale)),
    } | _floors(covariance)


def _floors(covariance: Normal | Drawn) -> Json:
    return {"floors": list(map(_written_triangle, covariance.floors))} if covariance.floors else {}


def _reference(reference: Reference) -> Json:
    if reference.clusters is None:
        return {"kind": "chi2"}
    return {"kind": "hotelling", "clusters": reference.clusters, "unbiased": reference.is_unbiased}


def _robust_set(choice: SetChoice, found: RobustSet) -> Json:
    is_constant = np.ptp(found.critical) == 0
    return {
        "level": choice.level,
        "statistic": choice.statistic,
        "endog": choice.column,
        "projected": choice.projected,
        "seed": choice.seed,
        "intervals": _written(found.intervals),
        "effects": _written(found.alphas),
        "values": _written(found.values),
        "critical": _written(found.critical[:1] if is_constant else found.critical),
    }


def _stage_details(stage: StageState) -> Json:
    model, tests = stage.model, []
    groups = [model.instruments]
    if model.lacks_instruments(1) and len(model.instruments) > 1:
        groups += [[name] for name in model.instruments]
    for endog, instruments in itertools.product(model.endog, groups):
        with _IF_AVAILABLE():
            test = stage.robust_test(instruments, endog)
            tests.append({"endog": endog, "instruments": instruments} | _test(test))
    return {
        "r_squareds": _written(stage.details.r_squareds),
        "means": _written(stage.details.means),
        "robust_tests": tests,
    }


def _stage(stage: StageState) -> Json:
    return {
        "density": stage.density,
        "bandwidth": stage.bandwidth and float(stage.bandwidth),
        "cap": stage.cap,
        "effective_nobs": _written(stage.effective_nobs),
        "crossing_share": _written(stage.crossing_share),
        "notes": list(map(_note, stage.notes)),
        "f_statistic": _written(stage.f_statistic),
        "weakness": list(map(_note, stage.weakness)),
        "allows_for_effect": stage.allows_for_effect,
        "equations": {name: _equation(each) for name, each in stage.equations.items()},
    }


def _equation(equation: StageEquation) -> Json:
    return {
        "params": _written(equation.estimates.values),
        "std_errors": _written(equation.estimates.errors),
        "law": _reference(equation.estimates.reference),
        "instrument_cov": _written_triangle(equation.instrument_cov),
        "tests": {name: _test(test) for name, test in equation.saved_tests.items()},
    }


def _test(test: TestStatistic) -> Json:
    return {"stat": _written(test.value), "df": test.df, "law": _reference(test.reference)}


def _path(path: JointEstimates) -> Json:
    return {
        "values": _written(path.values),
        "cov": _written_triangle(path.cov),
        "law": _reference(path.reference),
        "noise": None if path.noise is None else _written_triangle(path.noise),
    }


def _written(values: Any) -> Any:
    """A number or nested lists, with "nan", "inf" and "-inf" as text."""
    array = np.asarray(values, dtype=float)
    cells = array.astype(object)
    for spelling, places in (("nan", np.isnan), ("inf", np.isposinf), ("-inf", np.isneginf)):
        cells[places(array)] = spelling
    return cells.tolist()


def _written_triangle(matrix: np.ndarray) -> list[Any]:
    """A symmetric matrix, as its rows up to the diagonal."""
    return [_written(row[: at + 1]) for at, row in enumerate(matrix)]
