"""Does the first stage find delta(tau), and do its tests hold their level?

Usage: python tests/studies/first_stage.py [draws] [pattern of names ...]
       python tests/studies/first_stage.py picture
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from ivqrformula import IVQR, EstimationError, simulation
from ivqrformula.datasets import load_card

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import PAPER
from studies.running import CLUSTERED, Study, covers, sampled_model

NOBS, TAUS = 2000, [0.15, 0.25, 0.75, 0.85]
STUDY = Study()
SETTINGS = {
    "one instrument": None,
    "binary instrument and regressor": None,
    "two instruments": "y ~ x + [d ~ z1 + z2]",
    "clusters": None,
    "weights": None,
    "absorbed effects": "y ~ x + [d ~ z1] | g",
    "two regressors": "y ~ x + [d + d2 ~ z1 + z2]",
}
SLOW = ("absorbed effects", "two regressors")  # They get 1,000 observations.


def coverage(seed, design, weighted=False, **options):
    model = sampled_model(design, NOBS, seed, weighted)
    fits, truth = (
        model.fit_process(TAUS, progress=False, **options),
        np.vectorize(design.true_delta)(TAUS),
    )
    found = {}
    for fit, value in zip(fits, truth, strict=True):
        stage = fit.first_stage
        found[f"covers at {fit.tau}"] = covers(stage.conf_int().loc["z1"], value)
        found[f"t ratio at {fit.tau}"] = (stage.params.d.z1 - value) / stage.std_errors.d.z1
    try:
        found["band covers"] = covers(fits.first_stage_band("z1", reps=2000, seed=seed), truth)
        test = fits.first_stage_test("z1", hypothesis="constant", reps=2000, seed=seed)
    except EstimationError:  # d is constant in a window.
        return found
    return found | {f"constancy, {'power' if np.ptp(truth) > 1e-9 else 'size'}": test.pval < 0.05}


def sample_for_verdict(setting, slope, seed):
    """`slope(U)` is the first-stage coefficient of z1 at the rank U. The effect of d is 1."""
    rng, nobs = np.random.default_rng(seed), 1000 if setting in SLOW else NOBS
    g, draws = np.arange(nobs) % 50, rng.standard_normal((6, nobs))
    if setting == "clusters":
        draws = (draws + rng.standard_normal((6, 50))[:, g]) / np.sqrt(2)
    x, z1, z2, u, e, e2 = draws
    delta = slope(special.ndtr(u))
    d, d2, level = delta * z1 + 0.5 * u + 0.87 * e, 0.0, 0.0
    if setting == "binary instrument and regressor":
        z1 = 1.0 * (z1 > 0)
        d = 1.0 * (special.ndtr(e) < 0.1 + 0.3 * special.ndtr(u) + delta * z1)
    elif setting == "two instruments":
        d = d + delta * z2
    elif setting == "two regressors":
        d2 = 0.7 * z2 + 0.3 * u + e2
    elif setting == "absorbed effects":
        level = rng.standard_normal(50)[g]
        d, z1 = d + level, z1 + level
    columns = {"x": x, "d": d, "d2": d2, "z1": z1, "z2": z2, "g": g}
    return pd.DataFrame(columns).assign(y=d + d2 + x + level + u, w=rng.lognormal(0, 0.5, nobs))


def verdict(seed, setting):
    """Three samples: z1 does nothing at tau but much elsewhere, is weak, or is strong."""
    weak = 0.2 if setting == "clusters" else 0.14 if setting in SLOW else 0.1
    cases = {
        "zero": (lambda rank: 0.6 * np.maximum(1 - 2 * rank, 0), 0.75),
        "weak": (lambda rank: weak, 0.5),
        "strong": (lambda rank: 0.6, 0.25),
    }
    found = {}
    for number, (case, (slope, tau)) in enumerate(cases.items()):
        data = sample_for_verdict(setting, slope, [seed, number])
        formula = SETTINGS.get(setting) or "y ~ x + [d ~ z1]"
        model = IVQR.from_formula(formula, data, weights="w" if setting == "weights" else None)
        fit = model.fit(tau, **(CLUSTERED if setting == "clusters" else {}))
        stage = fit.first_stage
        found[f"covers, {case}"] = covers(stage.conf_int(endog="d").loc["z1"], slope(tau))
        found[f"t ratio, {case}"] = (stage.params.d.z1 - slope(tau)) / stage.std_errors.d.z1
        is_missed = not covers(fit.conf_int().loc["d"], 1)
        found[f"misled, {case}"] = is_missed and not any(note.is_doubt for note in fit.notes)
        if case == "weak":
            found["power"] = stage.pvalues.d.z1 < 0.05
            found["power of robust_test"] = stage.robust_test("z1", endog="d").pval < 0.05
    return found


def coin_flips(seed, card):
    flips = np.random.default_rng(seed).integers(2, size=(len(card), 3))
    data = card.assign(**dict(zip("abc", flips.T, strict=True)))
    model = IVQR.from_formula(PAPER.replace("]", " + a + b + c]"), data)
    tests = {tau: model.fit(tau).first_stage.test(list("abc")) for tau in (0.25, 0.5, 0.75)}
    return {f"size at {tau}": test.pval < 0.05 for tau, test in tests.items()}


for name in ("fade", "flip", "take_up", "skew", "weak", "small"):
    make = getattr(simulation, name)
    STUDY.add(name, coverage, make())
    if name != "weak":
        STUDY.add(f"{name}, 50 clusters", coverage, make(50), **CLUSTERED)
        STUDY.add(f"{name}, weighted", coverage, make(), weighted=True)
STUDY.add("fade, smoothed", coverage, simulation.fade(), method="smoothed")
for b, phi in ((0, 1), (0, 0), (1, 1)):
    STUDY.add(f"paper, b = {b}, phi = {phi}", coverage, simulation.location_scale(b=b, phi=phi))
for setting in SETTINGS:
    STUDY.add(f"verdict, {setting}", verdict, setting)
STUDY.add("coin flips on Card", coin_flips, load_card())


def picture():
    import matplotlib.pyplot as plt

    design, taus = simulation.fade(), np.arange(1, 20) / 20
    fits = sampled_model(design, 10_000, 0).fit_process(taus)
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.plot(taus, [design.true_delta(tau) for tau in taus], "k--", label="truth")
    for density, colour in (("window", "#0072B2"), ("sparsity", "#D55E00")):
        stages = [fit.fit_first_stage(density) for fit in fits]
        bounds = pd.DataFrame([stage.conf_int().loc["z1"] for stage in stages])
        ax.plot(taus, bounds.mean(axis=1), "o-", ms=3, color=colour, label=density)
        ax.fill_between(taus, bounds.lower, bounds.upper, color=colour, alpha=0.15, lw=0)
    ax.set(xlabel="Quantile τ", ylabel="First-stage coefficient of z1")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs" / "first-stage.png", dpi=130)


if __name__ == "__main__":
    picture() if sys.argv[1:] == ["picture"] else STUDY.main()
