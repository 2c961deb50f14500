"""Time ivqrformula against pyqreg2 and HiGHS in one run.

Usage: python tests/benchmarks/speed.py [name ...] [census.csv]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from ivqrformula import IVQR
from ivqrformula.datasets import load_card

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.peers import highs_seconds, peer_seconds
from benchmarks.timing import report, seconds
from models import EXAMPLE, PANEL, PAPER, PAPER_GRID, simulate_panel


def card():
    model = IVQR.from_formula(PAPER, load_card())
    peer = peer_seconds(model, PAPER_GRID, 0.25)
    ours = seconds(lambda: model.fit(0.25, grid=PAPER_GRID).cov, 21)
    figure = f"{ours * 1e3:.0f} ms against {peer:.2f} s: {peer / ours:.0f} times faster"
    report("The paper's model, its grid, one tau", figure)
    ours = seconds(lambda: [fit.first_stage for fit in model.fit_process(progress=False)])
    report("17 quantiles with first stages", f"{ours:.2f} s: {ours / peer:.2f} loops")


def continuous_data(nobs, rng):
    x, (z1, z2, v, e) = rng.standard_normal((nobs, 10)), rng.standard_normal((4, nobs))
    d = 0.5 * (z1 + z2) + 0.2 * x.sum(axis=1) + v
    data = pd.DataFrame(x).add_prefix("x").assign(z1=z1, z2=z2, d=d)
    formula = f"y ~ {' + '.join(data.columns[:10])} + [d ~ z1 + z2]"
    return formula, data.assign(y=d + x.sum(axis=1) + 0.5 * v + e)


def against_single_fit(work, formula, data, alpha):
    """Our whole call, from the formula to the covariance, against one quantile regression."""
    ours = seconds(lambda: IVQR.from_formula(formula, data).fit(0.5).cov)
    peer = peer_seconds(IVQR.from_formula(formula, data), [alpha], 0.5)
    report(work, f"{ours:.2f} s against {peer:.2f} s: {ours / peer:.1f} fits")
    return ours


def million():
    rng = np.random.default_rng(0)
    formula, data = continuous_data(1_000_000, rng)
    large = against_single_fit("1,000,000 rows", formula, data, 1)
    tracemalloc.start()
    IVQR.from_formula(formula, data).fit(0.5)
    peak = tracemalloc.get_traced_memory()[1] / (len(data) * 13 * 8)
    tracemalloc.stop()
    report("Its extra peak memory", f"{peak:.1f} times the design matrix")
    formula, data = continuous_data(100_000, rng)
    small = seconds(lambda: IVQR.from_formula(formula, data).fit(0.5).cov)
    report("From 100,000 to 1,000,000 rows", f"{large / small:.1f} times the time")


def schooling():
    rng, nobs = np.random.default_rng(0), 300_000
    year, state, quarter = (rng.integers(count, size=nobs) for count in (10, 52, 4))
    ability, noise = rng.standard_normal((2, nobs))
    educ = np.clip(np.round(12.5 + 0.05 * quarter + 0.05 * year + 3 * ability), 0, 20)
    wage = np.exp(5 + 0.08 * educ + 0.005 * state + 0.1 * ability + 0.6 * noise).round()
    data = pd.DataFrame({"y": np.log(wage), "educ": educ, "year": year, "state": state})
    formula = "y ~ C(year) + C(state) + [educ ~ C(quarter):C(year)]"
    work = "300,000 rows, 30 dummy instruments, 60 dummy controls"
    against_single_fit(work, formula, data.assign(quarter=quarter), 0.08)


def effects():
    rng = np.random.default_rng(0)
    _, data = continuous_data(20_000, rng)
    data["g"] = rng.integers(301, size=len(data))
    data["y"] += rng.standard_normal(301)[data["g"]]
    formula = "y ~ x0 + x1 + C(g) + [d ~ z1 + z2]"
    against_single_fit("20,000 rows, 300 fixed effects", formula, data, 1)


def panels():
    def ours(formula, data):
        return seconds(lambda: IVQR.from_formula(formula, data).fit(0.5).cov, 1)

    ours(PANEL, simulate_panel())  # Warm up.
    for firms, formula, effects in (
        (10_000, PANEL, ["firm", "year"]),
        (2000, "y ~ x + C(firm) + [d ~ z1 + z2]", ["firm"]),
    ):
        data = simulate_panel(firms)
        mine = ours(formula, data)
        peer = highs_seconds(data.y - data.d, data[["x", "z1", "z2"]], data[effects])
        what = "`C(firm)`" if "C(" in formula else "firm and year effects"
        figure = f"{mine:.1f} s against {peer:.2f} s: {mine / peer:.1f} HiGHS fits"
        report(f"{firms:,} firms by 20 years, {what}", figure)
    times, peaks = [], []
    for data in (simulate_panel(5000), simulate_panel(50_000)):
        tracemalloc.start()
        times.append(ours(PANEL, data))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    report(
        "From 5,000 to 50,000 firms",
        f"{times[1] / times[0]:.1f} times the time, {peaks[1] / peaks[0]:.1f} times the memory",
    )


def census():
    """Angrist and Krueger's 1980 extract, if the path of a CSV file of it is given."""
    for path in (each for each in sys.argv if ".csv" in each):
        model = IVQR.from_formula("lwage ~ C(yob) + [education ~ C(qob)]", pd.read_csv(path))
        fit = seconds(lambda model=model: model.fit(0.5))
        both = seconds(lambda model=model: model.fit(0.5).robust_conf_set())
        report(
            "A robust set on 329,509 census rows",
            f"{both - fit:.1f} s: {both / fit - 1:.1f} of our own fits",
        )


def start():
    def run(code, cache):
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)

    imports = "import ivqrformula as q, ivqrformula.datasets as d;"
    fit = f"{imports}str(q.IVQR.from_formula({EXAMPLE!r}, d.load_card()).fit(0.25));"
    panel = f"{imports}str(q.IVQR.from_formula({EXAMPLE + ' | reg662'!r}, d.load_card()).fit(0.25))"
    with tempfile.TemporaryDirectory() as cache:
        firsts = [seconds(lambda code=code: run(code, cache), 1) for code in (fit, panel)]
        codes = [fit, panel, "import linearmodels"] * 5
        times = [seconds(lambda code=code: run(code, cache), 1) for code in codes]
    later, later_panel, bare = (statistics.median(times[at::3]) for at in range(3))
    plain, effects = firsts[0] - later, firsts[1] - later_panel
    report(
        "Compiling on first use, without and then with absorbed effects",
        f"{plain:.1f} s and {effects:.1f} s: {(plain + effects) / bare:.1f} times "
        "`import linearmodels` in all",
    )
    report("Later starts, beyond `import linearmodels`", f"{later - bare:.2f} s")


MEMORY = """
import resource, numpy as np, pandas as pd, ivqrformula
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.standard_normal((9, 10_000_000)).T, columns=list("abcefwzdy"), copy=False)
data.loc[:, "d"] += data.w + data.z + data.y
data.loc[:, "y"] += data.d + data.a
model = ivqrformula.IVQR.from_formula("y ~ a + b + c + e + f + [d ~ w + z]", data, progress=False)
model.fit(0.25, progress=False).first_stage
print(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / data.memory_usage().sum())
"""


def memory():
    ratio = float(subprocess.check_output([sys.executable, "-c", MEMORY]))
    work = "Peak memory with 10,000,000 observations of 9 variables, through the first stage"
    report(work, f"{ratio:.1f} times the frame")


if __name__ == "__main__":
    IVQR.from_formula(EXAMPLE, load_card()).fit()  # Warm up.
    benchmarks = [card, million, schooling, effects, panels, census, start, memory]
    print("| work | measured |\n|---|---|")
    for benchmark in benchmarks:
        if benchmark.__name__ in sys.argv or all(".csv" in each for each in sys.argv[1:]):
            benchmark()
