"""Does the first stage find delta(tau), and do its tests hold their level?

Usage: python tests/studies/first_stage.py [draws] [pattern of names ...]
       python tests/studies/first_stage.py picture
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ivqrformula import IVQR, EstimationError, simulation
from ivqrformula.datasets import load_card

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import PAPER
from studies.running import CLUSTERED, Study, covers, sampled_model

NOBS, TAUS = 2000, [0.15, 0.25, 0.75, 0.85]
STUDY = Study()


def coverage(seed, design, weighted=False, **options):
    model = sampled_model(design, NOBS, seed, weighted)
    fits, truth = (
        model.fit_process(TAUS, progress=False, **options),
        np.vectorize(design.true_delta)(TAUS),
    )
    found = {
        f"covers at {fit.tau}": covers(fit.first_stage.conf_int().loc["z1"], value)
        for fit, value in zip(fits, truth, strict=True)
    }
    try:
        found["band covers"] = covers(fits.first_stage_band("z1", reps=2000, seed=seed), truth)
        test = fits.first_stage_test("z1", hypothesis="constant", reps=2000, seed=seed)
    except EstimationError:  # d is constant in a window.
        return found
    return found | {f"constancy, {'power' if np.ptp(truth) > 1e-9 else 'size'}": test.pval < 0.05}


def alone(seed, kind, cells, strength=0.0, clusters=0):
    """z1 is the only instrument. `cells` says at which tau the null is true."""
    v = simulation.fade(clusters).draw(NOBS, np.random.default_rng(seed))
    if kind == "fade":
        v["d"] -= v.z2
    elif kind == "binary":
        v["z1"] = 1.0 * (v.z1 > 0)
        v["d"] = 1.0 * (ndtr(v.e) < 0.3 + 0.6 * v.z1 * np.maximum(2 * ndtr(v.u) - 1, 0))
    else:
        v["d"] = strength * v.z1 + 0.8 * v.u + 0.6 * v.e
    model, found = IVQR.from_formula("y ~ x + [d ~ z1]", v.assign(y=v.d + v.x + v.u)), {}
    for tau, label in cells.items():
        stage = model.fit(tau, **(CLUSTERED if clusters else {})).first_stage
        found[f"{label} at {tau}"] = stage.robust_test().pval < 0.05
        if label == "size":
            found[f"plain test at {tau}"] = stage.test().pval < 0.05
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
NULL_ABOVE = {0.15: "power", 0.25: "power", 0.75: "size", 0.85: "size"}
STUDY.add("alone, fade", alone, "fade", NULL_ABOVE)
STUDY.add("alone, fade, 50 clusters", alone, "fade", {0.25: "power", 0.75: "size"}, clusters=50)
STUDY.add(
    "alone, binary", alone, "binary", {round(1 - tau, 2): each for tau, each in NULL_ABOVE.items()}
)
STUDY.add("alone, c = 0", alone, "linear", dict.fromkeys(TAUS, "size"))
STUDY.add("alone, c = 0.1", alone, "linear", dict.fromkeys(TAUS, "power"), 0.1)
STUDY.add("alone, c = 0.2", alone, "linear", dict.fromkeys(TAUS, "power"), 0.2)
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
