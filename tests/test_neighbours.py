"""The package leaves other people's code, threads and streams alone."""

import os
import subprocess
import sys
import threading

import joblib
import numba
import pytest
from models import SIMPLE, simulate
from numba.experimental import jitclass

from ivqrformula import IVQR, parallel


def test_other_peoples_numba_code_compiles():
    @jitclass([("count", numba.int64)])
    class Counter:
        def __init__(self):
            self.count = 1

    names = {}
    exec("def double(value): return 2 * value", names)
    assert numba.njit(names["double"])(Counter().count) == 2


@pytest.fixture
def started(monkeypatch):
    threads, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (threads.append(self), start(self)))
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    return threads


def everything(**options):
    model = IVQR.from_formula(SIMPLE, simulate(8000))
    fit = model.fit(cov_type="bootstrap", reps=6, **options)
    fit.robust_conf_set(), fit.j_stat, fit.first_stage.robust_test(), fit.fit_first_stage(cap=5)
    return model.compare([0.4, 0.6], density="sparsity", **options).to_frame()


def test_one_job_means_one_thread(started, monkeypatch):
    expected = everything(n_jobs=1)
    with joblib.parallel_config(n_jobs=1):
        everything()
    with monkeypatch.context() as patch:
        patch.setattr(os, "sched_getaffinity", lambda _: {0})
        everything()
    assert not started
    assert everything().equals(expected) and started


def test_progress_needs_no_stderr(data, monkeypatch):
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", None)
    assert len(IVQR.from_formula(SIMPLE, data).fit_process([0.4, 0.6])) == 2


SCRIPT = """
import threading
from ivqrformula import IVQR
from ivqrformula.datasets import load_card

def late():
    threading.main_thread().join()
    print(model.fit_process([0.4, 0.6]).params.equals(expected), model.fit(0.4).tau)

if __name__ == "__main__":
    import joblib
    model = IVQR.from_formula("lwage ~ exp + black + smsa + [educ ~ nearc2 + nearc4]", load_card())
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        expected = model.fit_process([0.4, 0.6]).params
    threading.Thread(target=late).start()
"""


def test_the_multiprocessing_backend_and_a_thread_that_outlives_the_main_one(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout == "True 0.4\n", done.stderr
