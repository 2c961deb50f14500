"""Record every public output over the combinations of options, or compare with such a record.

Usage: python tests/studies/every_output.py record|compare|numbers FILE

Record before moving code, and compare after. `numbers` compares all but the printed words.
"""

import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ivqrformula import IVQR, IVQRError, explore, load, table
from ivqrformula.datasets import load_card

sys.path.insert(0, str(Path(__file__).parents[1]))
from invariance.test_invariance import CELLS
from models import EXAMPLE, SIMPLE, simulate, simulate_censored, simulate_panel

REFERENCE = Path(__file__).parents[1] / "reference"
TOLERANCE = 1e-9

# Each is evaluated with `fit`, its first `stage`, its process `proc`, a regressor `d` and an
# instrument `z`.
OUTPUTS = """
fit.params; fit.cov; fit.pvalues; fit.conf_int(0.9); fit.to_frame(); fit.df_resid; fit.cov_type
fit.lincom(f"2 * {d} - 1"); fit.nlcom(f"exp({d})"); fit.wald_test(f"{d} = 1"); fit.bandwidth
fit.resids; fit.predict(level=0.9); fit.fixed_effects; fit.informative; fit.instrument_params
fit.profile; fit.cov_config; [note.code for note in fit.notes]; fit.summary; fit.notes
fit.robust_test(1); fit.j_stat; stage.params; stage.std_errors; stage.pvalues; stage.f_statistic
stage.diagnostics; stage.means; stage.weights; stage.test(z, endog=d); stage.summary
stage.individual[d].cov; fit.fit_first_stage("kernel", adjust=False).std_errors
proc.cov; proc.to_frame(); proc.difference(*proc.taus[-2:]); proc.conf_band(param=d, reps=500)
proc.test("constant", param=d, reps=500); proc.first_stage_band(z, endog=d, reps=500)
proc.first_stage_test(z, endog=d, reps=500); proc.first_stage_f; proc.summary
proc.plot(d, uniform=True); proc.plot_first_stage(endog=d); table(proc, first_stage=True)
"""
# With one regressor only, because with two they are slow.
SEARCHES = """
fit.weak_iv_conf_int(); fit.robust_conf_set().intervals; fit.robust_conf_set(statistic="wald").hull
fit.robust_test(1, statistic="conditional"); stage.robust_test(); fit.plot_profile()
fit.fit_first_stage("sparsity").std_errors; fit.fit_first_stage("kernel").std_errors
proc.test("exogeneity", reps=500); proc.robust_band(); proc.plot(robust=True)
"""


def cases():
    """A name, a model, its quantiles and its options."""
    for cell in CELLS:
        yield str(cell), cell.model(cell.sample(30, 12)), [0.3, 0.5], cell.options()
    drawn = {"cov_type": "bootstrap", "reps": 12}
    card, panel = IVQR.from_formula(EXAMPLE, load_card()), simulate_panel(30, 8, shocks=True)
    yield "Card", card, [0.25, 0.5], {}
    yield "grid", card, [0.25, 0.5], {"grid": np.linspace(0, 1, 21), "cov_density": "kernel"}
    yield "weak", IVQR.from_formula(SIMPLE, simulate(300, strength=0)), [0.3, 0.6], drawn
    short = IVQR.from_formula(f"{SIMPLE} | firm", panel)
    yield "short groups", short, [0.05, 0.4, 0.6], drawn | {"clusters": ["a", "b"]}
    censored = IVQR.from_formula("y ~ x + [d ~ z]", simulate_censored(600), censored=(-1.2, None))
    yield "hidden quantile", censored, [0.01, 0.5, 0.7], {}
    many = IVQR.from_formula("y ~ x + C(firm) + [d ~ z1]", simulate_panel(505, 3))
    yield "many dummies", many, [0.4, 0.5], {"method": "smoothed"}


def plain(value):
    """An output as an array of numbers, as text, or as a list of those."""
    if isinstance(value, pd.DataFrame):
        return [repr(list(value.index[:99])), *(plain(value[name]) for name in value.columns[:99])]
    if isinstance(value, pd.Series | np.ndarray | float | int | tuple):
        array = np.asarray(value)
        return array.astype(float) if array.dtype.kind in "biuf" else repr(array.tolist())
    if isinstance(value, dict):
        return [repr(list(value)), *map(plain, value.values())]
    if isinstance(value, list):
        return list(map(plain, value))
    if hasattr(value, "pval"):
        return np.array([value.stat, value.pval], dtype=float)
    if hasattr(value, "lines"):
        plt.close(value.figure)
        return [np.asarray(line.get_xydata(), dtype=float) for line in value.lines]
    if hasattr(value, "as_latex"):
        return value.as_text() + value.as_latex()
    return str(value)


def outputs_of(name, proc, d, z, is_quick):
    names = {"proc": proc, "table": table, "d": d, "z": z}
    for code in (OUTPUTS + SEARCHES * is_quick).replace("\n", ";").split(";"):
        for tau in proc.taus[:1] if "proc" in code else proc.taus[:-1]:
            if code.strip():
                try:
                    scope = names | {"fit": proc[tau], "stage": proc[tau].first_stage}
                    found = plain(eval(code.strip(), scope))
                except IVQRError as error:
                    found = [type(error).__name__, str(error)]
                yield (name, tau, code.strip()), found


def record():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, model, taus, options in cases():
            comparison = model.compare(taus, **options | {"progress": False})
            d, z, is_quick = (
                model.endog.cols[0],
                model.instruments.cols[0],
                model.endog.shape[1] == 1,
            )
            found |= outputs_of(name, comparison.process, d, z, is_quick)
            found[name, "compare"] = [plain(comparison.to_frame()), plain(comparison.summary)]
            if is_quick:
                comparison.process.save(f"{folder}/saved.json")
                found |= outputs_of(f"{name}, loaded", load(f"{folder}/saved.json"), d, z, True)
    found |= outputs_of("version 1", load(REFERENCE / "process_version_1.json"), "d", "z1", True)
    card = IVQR.from_formula(EXAMPLE, load_card())
    for debiased in (False, True):
        columns = [card.to_2sls().fit(debiased=debiased), card.fit()]
        found["2SLS", debiased] = plain(table(columns, first_stage=True))
    explorer = explore(card, taus=[0.25, 0.5])
    explorer.wait()
    found["explorer",] = [
        plain(pd.DataFrame(each)) for each in explorer.chart.to_dict()["datasets"].values()
    ]
    explorer.close()
    return found


def is_same(old, new, with_words):
    if isinstance(old, list):
        pairs = zip(old, new, strict=False)
        return len(old) == len(new) and all(is_same(*pair, with_words) for pair in pairs)
    if isinstance(old, str):
        return old == new or not with_words
    if np.shape(old) != np.shape(new) or isinstance(new, str):
        return False
    scale = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(old, new, TOLERANCE, TOLERANCE * scale, equal_nan=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    action, path, now = sys.argv[1], Path(sys.argv[2]), record()
    if action == "record":
        path.write_bytes(pickle.dumps(now))
        print(f"Recorded {len(now):,} outputs.")
    else:
        before = pickle.loads(path.read_bytes())
        changed = [key for key in before if not is_same(before[key], now[key], action == "compare")]
        path.with_suffix(".new").write_bytes(pickle.dumps(now))
        print(*changed, f"{len(changed)} of {len(before):,} outputs changed.", sep="\n")
