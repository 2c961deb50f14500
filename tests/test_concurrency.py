"""Fits under threads, workers, pickles and interrupts."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import joblib
import numba
import numpy as np
import pytest
from dask.distributed import Client
from models import SIMPLE, simulate

from ivqrformula import IVQR, parallel, table
from ivqrformula.simulation import location_scale, rejection_rates
from ivqrformula.solver import quantile


def parallel_work(**options):
    model, options = (
        IVQR.from_formula(SIMPLE, simulate(300, clusters=30)),
        {"progress": False, **options},
    )
    drawn = model.fit(cov_type="bootstrap", clusters="g", reps=12, seed=3, **options)
    process = model.fit_process([0.3, 0.5, 0.7], **options)
    levels = np.linspace(0.05, 0.95, 19)
    rates = rejection_rates(location_scale(), 200, taus=[0.5], levels=levels, draws=12, **options)
    parts = (drawn.cov, process.params, process.first_stage_band("z1"), rates.rate)
    return np.concatenate([part.to_numpy().ravel() for part in parts])


def test_workers_give_the_serial_numbers():
    serial = parallel_work(n_jobs=1)
    np.testing.assert_array_equal(parallel_work(), serial)
    np.testing.assert_array_equal(parallel_work(n_jobs=2), serial)
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**cluster) as client, joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(parallel_work(n_jobs=-1), serial)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_another_seed_gives_other_draws(data):
    model = IVQR.from_formula(SIMPLE, data)
    one, other = (model.fit(cov_type="bootstrap", reps=5, seed=seed).cov for seed in (1, 2))
    assert not one.equals(other)


def test_long_work_shows_progress(data, capsys, monkeypatch):
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
    model = IVQR.from_formula(SIMPLE, data)
    model.fit_process([0.4, 0.6], progress=False)
    assert "Quantiles" not in capsys.readouterr().err
    model.fit_process([0.4, 0.6], cov_type="bootstrap", reps=2)
    shown = capsys.readouterr().err
    assert "Quantiles" in shown and "Bootstrap" in shown
    str(model.fit().first_stage)
    shown = capsys.readouterr().err
    assert "Fitting: 00:0" in shown and "The first stage with window weights: 00:0" in shown


@pytest.mark.parametrize("progress", [True, False])
def test_reading_printing_and_saving_show_progress(data, capsys, monkeypatch, tmp_path, progress):
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
    model = IVQR.from_formula(SIMPLE, data, progress=progress)
    assert ("Preparing the data" in capsys.readouterr().err) == progress
    steps = [
        (str, "First stages"),
        (table, "First stages"),
        (lambda fit: fit.save(tmp_path / "a"), "Saving"),
    ]
    for step, label in steps:
        fit = model.fit(progress=progress)
        capsys.readouterr()
        step(fit)
        assert (label in capsys.readouterr().err) == progress


def test_time_spent_compiling_brings_no_bar(capsys, monkeypatch):
    clock = [0]
    monkeypatch.setattr(parallel, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(parallel.Progress, "_compiled_at", 0)
    bar = parallel.Progress("Quantiles", 3)
    for clock[0], is_compiling in ((1, True), (9, False)):
        numba.core.event.broadcast(compile_event(is_compiling))
        bar.advance()
    assert not capsys.readouterr().err
    clock[0] = 12
    bar.advance()
    bar.close()
    assert "Quantiles" in capsys.readouterr().err


def compile_event(is_start):
    status = numba.core.event.EventStatus
    return numba.core.event.Event("numba:compile", status.START if is_start else status.END, {})


def test_a_fit_depends_on_no_other_fit(paper, card):
    taus = [0.25, 0.5, 0.75, 0.5, 0.25]
    alone = {tau: IVQR.from_formula(paper.formula, card).fit(tau) for tau in set(taus)}
    with ThreadPoolExecutor(4) as pool:
        for fit in [*pool.map(paper.fit, taus), *paper.fit_process(taus)]:
            assert fit.profile.equals(alone[fit.tau].profile) and fit.cov.equals(alone[fit.tau].cov)


def test_later_changes_to_the_frame_do_not_reach_the_model(data):
    data["w"] = 1.0 + data.g
    inputs = (data.y, data[["x"]], data.d, data.z1)
    models = [IVQR.from_formula(SIMPLE, data, weights="w"), IVQR(*inputs, weights=data.w)]
    before = [(model.fit().params, model.to_2sls().fit().params) for model in models]
    data.iloc[:200] = 1
    for model, (median, mean) in zip(models, before, strict=True):
        assert model.fit().params.equals(median) and model.to_2sls().fit().params.equals(mean)


@pytest.mark.parametrize("calls_before", [0, 3])
def test_an_interrupt_leaves_the_model_usable(paper, monkeypatch, calls_before):
    expected, advance, calls = paper.fit().params, quantile.advance, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) > calls_before:
            raise KeyboardInterrupt
        return advance(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(quantile, "advance", interrupted)
        paper.fit()
    assert paper.fit().params.equals(expected)


def test_results_pickle(data):
    half = lambda values: np.divide(values, 2)  # noqa: E731, F841
    model = IVQR.from_formula("y ~ half(x) + bs(np.abs(x), df=3) + C(g) + [d ~ z1 + z2]", data)
    fit = model.fit()
    for result in (fit, fit.first_stage, fit.robust_conf_set(), model.compare([0.5])):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert pickle.loads(pickle.dumps(fit)).predict(data=data).equals(fit.predict(data=data))
