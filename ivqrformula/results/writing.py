"""An archive as plain JSON values. Every key here is part of the format, and stays for good."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..inference.distribution import Drawn, Normal, Spread
from ..inference.process import JointEstimates
from ..inference.robust_sets import RobustSet, SetChoice
from ..notes import Note
from ..sampling.reference import Reference, TestStatistic
from .archive import SavedFit, SavedProcess, SavedStage
from .estimates import Coefficients, ModelFacts, Snapshot, StageEquation, StageSnapshot
from .numbers import written, written_triangle

Json = dict[str, Any]


def document(saved: SavedFit | SavedProcess) -> Json:
    if isinstance(saved, SavedFit):
        return {"kind": "fit", "model": _model(saved.snapshot.model), "fits": [_fit(saved)]}
    stage = saved.mean.first_stage
    return {
        "kind": "process",
        "model": _model(saved.mean.model),
        "fits": list(map(_fit, saved.fits)),
        "least_squares": _snapshot(saved.mean) | {"first_stage": stage and _stage(stage)},
        "joint_spread": saved.joint and _spread(saved.joint),
        "bands": [{"name": name} | _path(each) for name, each in saved.effect_paths.items()],
        "first_stage_bands": [
            {"endog": endog, "name": name} | _path(each)
            for (endog, name), each in saved.stage_paths.items()
        ],
    }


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
        "censored_rows": model.ncensored,
    }


def _fit(fit: SavedFit) -> Json:
    objective = None
    if fit.objective is not None:
        alphas, values, is_grid = fit.objective
        objective = {"effects": written(alphas), "values": written(values), "grid": is_grid}
    return _snapshot(fit.snapshot) | {
        "objective": objective,
        "robust_sets": [_robust_set(*each) for each in fit.robust_sets.items()],
        "first_stage": fit.first_stage and _saved_stage(fit.first_stage),
    }


def _snapshot(fit: Snapshot) -> Json:
    return {
        "estimator": fit.estimator,
        "tau": written(fit.tau),
        "informative_rows": fit.informative,
        "clusters": list(fit.model.cluster_counts),
        "cov_type": fit.cov_type,
        "tuning": {name: written(value) for name, value in fit.tuning.items()},
        "resolved": bool(fit.is_resolved),
        "first_stage_f": written(fit.strength),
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
            "slopes": written(slopes),
            "groups": np.column_stack([entries.row, entries.col, entries.data])
            .astype(int)
            .tolist(),
            "group_values": written(distribution.groups.values),
            "group_errors": written(distribution.groups.errors),
        }
    return {
        "names": coefficients.names,
        "params": written(distribution.params),
        "spread": _spread(distribution.spread),
        "unidentified": written(distribution.lost.T),
        "dummies": dummies,
        "law": _law(coefficients.reference),
    }


def _spread(spread: Spread) -> Json:
    if isinstance(spread, Normal):
        return {"kind": "covariance", "cov": written_triangle(spread.matrix)} | _floors(spread)
    assert isinstance(spread, Drawn)
    return {
        "kind": "draws",
        "draws": written(spread.draws),
        "errors": spread.errors,
        "rescale": list(map(written_triangle, spread.rescale)),
    } | _floors(spread)


def _floors(spread: Normal | Drawn) -> Json:
    return {"floors": list(map(written_triangle, spread.floors))} if spread.floors else {}


def _law(reference: Reference) -> Json:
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
        "intervals": written(found.intervals),
        "effects": written(found.alphas),
        "values": written(found.values),
        "critical": written(found.critical[:1] if is_constant else found.critical),
    }


def _saved_stage(stage: SavedStage) -> Json:
    return _stage(stage.snapshot) | {
        "r_squareds": written(stage.details.r_squareds),
        "means": written(stage.details.means),
        "robust_tests": [
            {"endog": endog, "instruments": instruments} | _test(test)
            for (endog, *instruments), test in stage.robust_tests.items()
        ],
    }


def _stage(stage: StageSnapshot) -> Json:
    return {
        "density": stage.density,
        "bandwidth": stage.bandwidth and float(stage.bandwidth),
        "cap": stage.cap,
        "effective_nobs": written(stage.effective_nobs),
        "crossing_share": written(stage.crossing_share),
        "notes": list(map(_note, stage.notes)),
        "f_statistic": written(stage.f_statistic),
        "weakness": list(map(_note, stage.weakness)),
        "allows_for_effect": stage.allows_for_effect,
        "equations": {name: _equation(each) for name, each in stage.equations.items()},
    }


def _equation(equation: StageEquation) -> Json:
    return {
        "params": written(equation.estimates.values),
        "std_errors": written(equation.estimates.errors),
        "law": _law(equation.estimates.reference),
        "instrument_cov": written_triangle(equation.instrument_cov),
        "tests": {name: _test(test) for name, test in equation.saved_tests.items()},
    }


def _test(test: TestStatistic) -> Json:
    return {"stat": written(test.value), "df": test.df, "law": _law(test.reference)}


def _path(path: JointEstimates) -> Json:
    return {
        "values": written(path.values),
        "cov": written_triangle(path.cov),
        "law": _law(path.reference),
        "noise": None if path.noise is None else written_triangle(path.noise),
    }
