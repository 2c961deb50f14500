"""Plain JSON values as an archive. Nothing in a file is ever run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...diagnostics.note import Note
from ...inference.distribution import Distribution
from ...inference.groups import NO_GROUPS, Combination, GroupFits
from ...inference.robust import SetChoice
from ...inference.robust_set import RobustSet
from ...inference.spread import Drawn, Normal, Spread
from ...inference.uniform import JointEstimates
from ...sampling.laws import CHI_SQUARE, Hotelling, Law, TestStatistic
from ..archive import SavedFit, SavedProcess, SavedStage
from ..snapshot import (
    Coefficients,
    Estimates,
    ModelFacts,
    Objective,
    Snapshot,
    StageDetails,
    StageEquation,
    StageSnapshot,
)
from .numbers import read_array, read_triangle

Json = dict[str, Any]


def document(given: Json) -> SavedFit | SavedProcess:
    model = _model(given["model"])
    first, *_ = fits = [_fit(each, model) for each in given["fits"]]
    if _kind(given, "fit", "process") == "fit":
        return first
    mean = _snapshot(given["least_squares"], model)
    if stage := given["least_squares"]["first_stage"]:
        mean = replace(mean, first_stage=_stage(stage, mean))
    count = sum(fit.snapshot.is_resolved for fit in fits)
    size = count * len(first.snapshot.coefficients.distribution.params)
    return SavedProcess(
        fits,
        mean,
        given["joint_spread"] and _spread(given["joint_spread"], size),
        {each["name"]: _path(each, count) for each in given["bands"]},
        {(each["endog"], each["name"]): _path(each, count) for each in given["first_stage_bands"]},
    )


def _kind(given: Json, *known: str) -> str:
    return known[known.index(given["kind"])]


def _model(given: Json) -> ModelFacts:
    return ModelFacts(
        formula=given["formula"],
        outcome=str(given["outcome"]),
        controls=list(given["controls"]),
        constant=given["constant"],
        endog=list(given["endog"]),
        instruments=list(given["instruments"]),
        terms=dict(given["instrument_terms"]),
        absorbed={name: int(levels) for name, levels in given["absorbed"].items()},
        nobs=int(given["nobs"]),
        df_model=int(given["df_model"]),
        is_weighted=bool(given["weighted"]),
        cluster_counts=(),  # Each fit has its own.
        ncensored=int(given["censored_rows"]),
    )


def _fit(given: Json, model: ModelFacts) -> SavedFit:
    snapshot, objective = _snapshot(given, model), None
    if found := given["objective"]:
        alphas = read_array(found["effects"], -1, len(model.endog))
        objective = Objective(alphas, read_array(found["values"], len(alphas)), found["grid"])
    stage = given["first_stage"] and _saved_stage(given["first_stage"], snapshot)
    return SavedFit(snapshot, objective, dict(map(_robust_set, given["robust_sets"])), stage)


def _snapshot(given: Json, model: ModelFacts) -> Snapshot:
    coefficients = _coefficients(given["coefficients"])
    if not set(model.controls + model.endog) <= set(coefficients.names):
        raise ValueError("the coefficients are not the model's")
    return Snapshot(
        model=model._replace(cluster_counts=tuple(map(int, given["clusters"]))),
        estimator=str(given["estimator"]),
        tau=float(given["tau"]),
        informative=int(given["informative_rows"]),
        coefficients=coefficients,
        cov_type=str(given["cov_type"]),
        tuning={name: float(value) for name, value in given["tuning"].items()},
        is_resolved=bool(given["resolved"]),
        strength=float(given["first_stage_f"]),
        notes=tuple(map(_note, given["notes"])),
    )


def _note(given: Json) -> Note:
    return Note(given["text"], str(given["code"]), bool(given["doubt"]), str(given["brief"]))


def _coefficients(given: Json) -> Coefficients:
    names = list(map(str, given["names"]))
    params = read_array(given["params"], -1 if given["dummies"] else len(names))
    combination, groups = Combination.of_slopes(np.eye(len(params))), NO_GROUPS
    if dummies := given["dummies"]:
        values = read_array(dummies["group_values"], -1)
        groups = GroupFits(values, read_array(dummies["group_errors"], len(values)))
        rows, columns, signs = read_array(dummies["groups"], -1, 3).T
        places, shape = (rows.astype(int), columns.astype(int)), (len(names), len(values))
        slopes = read_array(dummies["slopes"], len(names), len(params))
        combination = Combination(slopes, sparse.csr_array((signs, places), shape=shape))
    lost = read_array(given["unidentified"], -1, len(params)).T
    distribution = Distribution(params, _spread(given["spread"], len(params)), groups, lost)
    return Coefficients(names, combination, distribution, _law(given["law"]))


def _spread(given: Json, size: int) -> Spread:
    if _kind(given, "covariance", "draws") == "covariance":
        return Normal(read_triangle(given["cov"], size))
    rescale = tuple(read_triangle(each, size) for each in given["rescale"])
    return Drawn(read_array(given["draws"], -1, size), str(given["errors"]), rescale)


def _law(given: Json) -> Law:
    is_clustered = _kind(given, "chi2", "hotelling") == "hotelling"
    return Hotelling(int(given["clusters"])) if is_clustered else CHI_SQUARE


def _robust_set(given: Json) -> tuple[SetChoice, RobustSet]:
    choice = SetChoice(
        *(given[key] for key in ("level", "statistic", "endog", "projected", "seed"))
    )
    intervals = [(float(low), float(high)) for low, high in given["intervals"]]
    alphas = read_array(given["effects"], -1)
    critical = np.broadcast_to(read_array(given["critical"], -1), len(alphas))
    return choice, RobustSet(intervals, alphas, read_array(given["values"], len(alphas)), critical)


def _saved_stage(given: Json, fit: Snapshot) -> SavedStage:
    model = fit.model
    details = StageDetails(
        read_array(given["r_squareds"], 3, len(model.endog)),
        read_array(given["means"], len(model.endog + model.controls), 2),
    )
    tests = {(each["endog"], *each["instruments"]): _test(each) for each in given["robust_tests"]}
    return SavedStage(_stage(given, fit), details, tests)


def _stage(given: Json, fit: Snapshot) -> StageSnapshot:
    model = fit.model
    names = fit.coefficients.names[: -len(model.endog)] + model.instruments
    equations = {}
    for endog in model.endog:
        found = given["equations"][endog]
        values, errors = (read_array(found[key], len(names)) for key in ("params", "std_errors"))
        equations[endog] = StageEquation(
            Estimates(names, values, errors, _law(found["law"])),
            read_triangle(found["instrument_cov"], len(model.instruments)),
            {name: _test(test) for name, test in found["tests"].items()},
        )
    return StageSnapshot(
        model=model,
        tau=fit.tau,
        density=str(given["density"]),
        bandwidth=given["bandwidth"],
        cap=given["cap"],
        effective_nobs=float(given["effective_nobs"]),
        crossing_share=float(given["crossing_share"]),
        equations=equations,
        notes=tuple(map(_note, given["notes"])),
    )


def _test(given: Json) -> TestStatistic:
    return TestStatistic(float(given["stat"]), int(given["df"]), _law(given["law"]))


def _path(given: Json, count: int) -> JointEstimates:
    noise = given["noise"] and read_triangle(given["noise"], count)
    values, cov = read_array(given["values"], count), read_triangle(given["cov"], count)
    return JointEstimates(values, cov, _law(given["law"]), noise=noise)
