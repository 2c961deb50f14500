"""Read a saved result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, get_args

import numpy as np
from scipy import sparse

from ..inference.distribution import (
    NO_GROUPS,
    Combination,
    Distribution,
    Drawn,
    GroupFits,
    Normal,
    Spread,
)
from ..inference.process import JointEstimates
from ..inference.robust_sets import RobustSet, SetChoice
from ..notes import Note, unidentified, unresolved, weak
from ..options import DensityName, RobustStatistic
from ..sampling.reference import CHI_SQUARE, Reference, TestStatistic
from .archive import SavedFit, SavedProcess, SavedStage
from .estimates import (
    Coefficients,
    Estimates,
    ModelFacts,
    Objective,
    Snapshot,
    StageDetails,
    StageEquation,
    StageSnapshot,
)
from .numbers import (
    INFINITE,
    NAN,
    NOT_FINITE,
    ROUNDING,
    read_array,
    read_count,
    read_number,
    read_triangle,
    require,
)

Json = dict[str, Any]


def document(given: Json) -> SavedFit | SavedProcess:
    model = _model(given["model"])
    fits = [_fit(each, model) for each in _list(given["fits"])]
    taus = [fit.snapshot.tau for fit in fits]
    require(taus and taus == sorted(set(taus)), "the quantiles are missing or out of order")
    if _choice(given["kind"], "fit", "process") == "fit":
        require(len(fits) == 1, "a single fit has several quantiles")
        return fits[0]
    mean = _snapshot(given["least_squares"], model)
    require(np.isnan(mean.tau), "least squares has a quantile")
    if model.endog:
        mean = replace(mean, first_stage=_stage(given["least_squares"]["first_stage"], mean))
    count = sum(fit.snapshot.is_resolved for fit in fits)
    size = count * len(fits[0].snapshot.coefficients.distribution.params)
    return SavedProcess(
        fits,
        mean,
        None if given["joint_spread"] is None else _spread(given["joint_spread"], size),
        {_text(each["name"]): _path(each, count) for each in _list(given["bands"])},
        {
            (_text(each["endog"]), _text(each["name"])): _path(each, count)
            for each in _list(given["first_stage_bands"])
        },
    )


def _text(value: Any) -> str:
    require(isinstance(value, str), f"{value!r:.40} stands where text belongs")
    return str(value)


def _flag(value: Any) -> bool:
    require(isinstance(value, bool), f"{value!r:.40} stands where true or false belongs")
    return bool(value)


def _list(value: Any) -> list[Any]:
    require(isinstance(value, list), "a list is missing")
    return list(value)


def _texts(value: Any) -> list[str]:
    return [_text(each) for each in _list(value)]


def _choice(value: Any, *known: str) -> str:
    require(value in known, f"{value!r:.40} is none of {', '.join(known)}")
    return str(value)


def _fraction(value: Any) -> float:
    number = read_number(value, 0, 1)
    require(0 < number < 1, f"the number {value} is out of range")
    return number


def _statistic(value: Any) -> float:
    """It is NaN where there is no test, and an exact fit can make it infinite."""
    return read_number(value, -ROUNDING, allow=NOT_FINITE)


def _model(given: Json) -> ModelFacts:
    nobs, controls = read_count(given["nobs"], 1), _texts(given["controls"])
    return ModelFacts(
        formula=None if given["formula"] is None else _text(given["formula"]),
        outcome=_text(given["outcome"]),
        controls=controls,
        constant=None if given["constant"] is None else _choice(given["constant"], *controls),
        endog=_texts(given["endog"]),
        instruments=_texts(given["instruments"]),
        terms={term: _texts(names) for term, names in given["instrument_terms"].items()},
        absorbed={name: read_count(levels, 1, nobs) for name, levels in given["absorbed"].items()},
        nobs=nobs,
        df_model=read_count(given["df_model"], 1, nobs),
        is_weighted=_flag(given["weighted"]),
        cluster_counts=(),  # Each fit has its own.
        ncensored=read_count(given["censored_rows"], 0, nobs),
    )


def _fit(given: Json, model: ModelFacts) -> SavedFit:
    snapshot, objective, stage = _snapshot(given, model), None, None
    _fraction(given["tau"])
    if (found := given["objective"]) is not None:
        alphas = read_array(found["effects"], -1, len(model.endog))
        values = read_array(found["values"], len(alphas), allow=NOT_FINITE)
        objective = Objective(alphas, values, _flag(found["grid"]))
    if given["first_stage"] is not None:
        stage = _saved_stage(given["first_stage"], snapshot)
    elif model.endog and not snapshot.informative:
        stage = _hidden_stage(snapshot)
    sets = dict(_robust_set(each, model) for each in _list(given["robust_sets"]))
    return SavedFit(snapshot, objective, sets, stage)


def _snapshot(given: Json, model: ModelFacts) -> Snapshot:
    coefficients, notes = _coefficients(given["coefficients"]), _notes(given["notes"])
    is_named = set(model.controls + model.endog) <= set(coefficients.names)
    require(is_named, "the coefficients are not the model's")
    is_resolved = _flag(given["resolved"])
    is_explained = any(note.code in (unresolved.code, unidentified.code) for note in notes)
    require(is_resolved or is_explained, "a quantile lacks standard errors, and no note says why")
    clusters = tuple(read_count(each, 1, model.nobs) for each in _list(given["clusters"]))
    return Snapshot(
        model=model._replace(cluster_counts=clusters),
        estimator=_text(given["estimator"]),
        tau=read_number(given["tau"], 0, 1, allow=NAN),
        informative=read_count(given["informative_rows"], 0, model.nobs),
        coefficients=coefficients,
        cov_type=_text(given["cov_type"]),
        tuning={name: read_number(value, 0) for name, value in given["tuning"].items()},
        is_resolved=is_resolved,
        strength=_statistic(given["first_stage_f"]),
        notes=notes,
    )


def _notes(given: Any) -> tuple[Note, ...]:
    return tuple(
        Note(_text(each["text"]), _text(each["code"]), _flag(each["doubt"]), _text(each["brief"]))
        for each in _list(given)
    )


def _coefficients(given: Json) -> Coefficients:
    names, dummies = _texts(given["names"]), given["dummies"]
    params = read_array(given["params"], len(names) if dummies is None else -1)
    combination, groups = Combination.of_slopes(np.eye(len(params))), NO_GROUPS
    if dummies is not None:
        values = read_array(dummies["group_values"], -1)
        groups = GroupFits(values, _standard_errors(dummies["group_errors"], len(values)))
        entries = read_array(dummies["groups"], -1, 3)
        rows, columns, signs = entries.T
        is_sound = (entries == entries.round()).all() and (np.abs(signs) <= 1).all()
        require(is_sound, "the dummies do not match their groups")
        places, shape = (rows.astype(int), columns.astype(int)), (len(names), len(values))
        slopes = read_array(dummies["slopes"], len(names), len(params))
        combination = Combination(slopes, sparse.csr_array((signs, places), shape=shape))
    lost = read_array(given["unidentified"], -1, len(params)).T
    distribution = Distribution(params, _spread(given["spread"], len(params)), groups, lost)
    return Coefficients(names, combination, distribution, _law(given["law"]))


def _standard_errors(cells: Any, size: int) -> np.ndarray:
    errors = read_array(cells, size, allow=NAN)
    require(not (errors < 0).any(), "a standard error is negative")
    return errors


def _spread(given: Json, size: int) -> Spread:
    floors = tuple(read_triangle(each, size) for each in _list(given.get("floors", [])))
    if _choice(given["kind"], "covariance", "draws") == "covariance":
        return Normal(read_triangle(given["cov"], size), floors)
    rescale = tuple(read_triangle(each, size) for each in _list(given["rescale"]))
    draws = read_array(given["draws"], -1, size, allow=NOT_FINITE)  # A draw can fail.
    require(len(draws) > 1 and len(rescale) in (0, 2), "a part of the bootstrap is missing")
    return Drawn(draws, _choice(given["errors"], "iqr", "sd"), rescale, floors)


def _law(given: Json) -> Reference:
    if _choice(given["kind"], "chi2", "hotelling") == "chi2":
        return CHI_SQUARE
    return Reference(read_count(given["clusters"], 1), _flag(given.get("unbiased", False)))


def _robust_set(given: Json, model: ModelFacts) -> tuple[SetChoice, RobustSet]:
    choice = SetChoice(
        _fraction(given["level"]),
        _choice(given["statistic"], *get_args(RobustStatistic)),
        read_count(given["endog"], 0, len(model.endog) - 1),
        _flag(given["projected"]),
        read_count(given["seed"], 0, 2**256),
    )
    ends = read_array(given["intervals"], -1, 2, allow=INFINITE)
    require((ends[:, 0] <= ends[:, 1]).all(), "an interval ends before it starts")
    alphas = read_array(given["effects"], -1)
    values = read_array(given["values"], len(alphas), allow=NOT_FINITE)
    critical = np.broadcast_to(read_array(given["critical"], -1, allow=NOT_FINITE), len(alphas))
    return choice, RobustSet([(low, high) for low, high in ends.tolist()], alphas, values, critical)


def _saved_stage(given: Json, fit: Snapshot) -> SavedStage:
    model = fit.model
    details = StageDetails(
        read_array(given["r_squareds"], 3, len(model.endog), allow=NOT_FINITE),
        read_array(given["means"], len(model.endog + model.controls), 2, allow=NAN),
    )
    tests = {
        (_text(each["endog"]), *_texts(each["instruments"])): _test(each)
        for each in _list(given["robust_tests"])
    }
    return SavedStage(_stage(given, fit), details, tests)


def _hidden_stage(fit: Snapshot) -> SavedStage:
    """A file may have no first stage for a quantile that censoring hides. All of it is a gap."""
    model, names, count = fit.model, _stage_names(fit), len(fit.model.instruments)
    gaps, no_test = np.full(len(names), np.nan), TestStatistic(np.nan, count)
    estimates = Estimates(names, gaps, gaps, CHI_SQUARE)
    equation = StageEquation(estimates, np.full((count, count), np.nan))
    snapshot = StageSnapshot(
        model=model,
        tau=fit.tau,
        density="window",
        bandwidth=None,
        cap=None,
        effective_nobs=0.0,
        crossing_share=0.0,
        equations=dict.fromkeys(model.endog, equation),
        notes=tuple(note for note in fit.notes if note.code == unidentified.code),
        f_statistic=np.nan,
        weakness=(),
        allows_for_effect=False,
    )
    details = StageDetails(
        np.full((3, len(model.endog)), np.nan),
        np.full((len(model.endog + model.controls), 2), np.nan),
    )
    tests = {(endog, *model.instruments): no_test for endog in model.endog}
    return SavedStage(snapshot, details, tests)


def _stage_names(fit: Snapshot) -> list[str]:
    return fit.coefficients.names[: -len(fit.model.endog)] + fit.model.instruments


def _stage(given: Json, fit: Snapshot) -> StageSnapshot:
    model, names = fit.model, _stage_names(fit)
    equations = {}
    for endog in model.endog:
        found = given["equations"][endog]
        values = read_array(found["params"], len(names), allow=NAN)
        errors = _standard_errors(found["std_errors"], len(names))
        equations[endog] = StageEquation(
            Estimates(names, values, errors, _law(found["law"])),
            read_triangle(found["instrument_cov"], len(model.instruments)),
            {_choice(name, *names): _test(test) for name, test in found["tests"].items()},
        )
    if "f_statistic" in given:
        strength, weakness = _statistic(given["f_statistic"]), _notes(given["weakness"])
    else:  # Version 1 kept both with the fit.
        strength = fit.strength
        weakness = tuple(note for note in fit.notes if note.code == weak.code)
    return StageSnapshot(
        model=model,
        tau=fit.tau,
        density=_choice(given["density"], *get_args(DensityName), "given"),
        bandwidth=None if given["bandwidth"] is None else read_number(given["bandwidth"], 0),
        cap=None if given["cap"] is None else read_number(given["cap"], 0),
        effective_nobs=read_number(given["effective_nobs"], 0),
        crossing_share=read_number(given["crossing_share"], 0, 1),
        equations=equations,
        notes=_notes(given["notes"]),
        f_statistic=strength,
        weakness=weakness,
        allows_for_effect=_flag(given.get("allows_for_effect", False)),
    )


def _test(given: Json) -> TestStatistic:
    return TestStatistic(_statistic(given["stat"]), read_count(given["df"], 1), _law(given["law"]))


def _path(given: Json, count: int) -> JointEstimates:
    noise = None if given["noise"] is None else read_triangle(given["noise"], count)
    values, cov = read_array(given["values"], count), read_triangle(given["cov"], count)
    return JointEstimates(values, cov, _law(given["law"]), noise=noise)
