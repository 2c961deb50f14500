"""Coverage, size and power of the second stage, and how often its notes appear.

Usage: python tests/studies/inference.py [draws] [pattern of names ...]
"""

import sys
from pathlib import Path

import numpy as np
from scipy import special

from ivqrformula import IVQR, simulation

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import SIMPLE, TWO, simulate
from studies.running import CLUSTERED, Study, covers, sampled_model

NOBS, FAN, TAUS = 2000, 0.1, (0.15, 0.5, 0.85)
STUDY = Study()


def fan(tau):
    return 1 + FAN * special.ndtri(tau)


def oversampled(seed):
    """A sample that over-represents low errors, with the weights that undo it."""
    data = simulate(NOBS * 3 // 2, seed, fan=FAN)
    chance = np.where(data.y - data.x - data.d < 1, 1, 1 / 3)
    drawn = np.random.default_rng([seed, 1]).random(len(data)) < chance
    return data.assign(w=1 / chance)[drawn]


def doubted(fit):
    """Whether there is a warning about the instruments or about the search."""
    codes = "weak-instruments unbounded-set instruments-disagree rival-value minimum-at-edge"
    return any(note.code in codes.split() for note in fit.notes)


def intervals(model, truths, **options):
    """Both methods' intervals and errors; and of the default, its robust test and its notes."""
    found = {}
    for method in ("inverse", "smoothed"):
        for tau in TAUS:
            fit = model.fit(tau, method=method, **options)
            for name, truth in truths.items():
                where = f"{method} {name} at {tau}"
                found[f"covers, {where}"] = covers(fit.conf_int().loc[name], truth(tau))
                found[f"estimate, {where}"] = fit.params[name]
                found[f"error, {where}"] = fit.std_errors[name]
                found[f"t ratio, {where}"] = (fit.params[name] - truth(tau)) / fit.std_errors[name]
            if method == "inverse":
                test = fit.robust_test([truth(tau) for truth in truths.values()])
                found[f"robust size at {tau}"] = test.pval < 0.05
                found[f"false alarm at {tau}"] = doubted(fit)
    return found


def normal(seed, clusters=0):
    model = IVQR.from_formula(SIMPLE, simulate(NOBS, seed, fan=FAN, clusters=clusters))
    return intervals(model, {"d": fan}, **(CLUSTERED if clusters else {}))


def weighted(seed):
    return intervals(IVQR.from_formula(SIMPLE, oversampled(seed), weights="w"), {"d": fan})


def two_endogenous(seed):
    model = IVQR.from_formula(TWO, simulate(NOBS, seed, fan=FAN, interaction=0.5))
    return intervals(model, {"d": fan, "d:x": lambda tau: 0.5})


def known(seed, design, nobs):
    return intervals(sampled_model(design, nobs, seed), {"d": design.true_alpha})


def weak(seed, strength, clusters=0):
    """The errors' correlation is 0.9, so weak instruments do real harm."""
    data = simulate(NOBS if clusters else 1000, seed, strength, rho=0.9, clusters=clusters)
    model, found = IVQR.from_formula(SIMPLE, data), {}
    for tau in TAUS:
        fit = model.fit(tau, **(CLUSTERED if clusters else {}))
        found[f"robust size at {tau}"] = fit.robust_test(1).pval < 0.05
        found[f"Wald interval at {tau}"] = covers(fit.conf_int().loc["d"], 1)
        found[f"weakness noted at {tau}"] = any("are weak" in note for note in fit.notes)
    return found


def process(data, **options):
    return IVQR.from_formula(SIMPLE, data).fit_process(progress=False, **options)


def rejections(fits, seed, label):
    names = ("no_effect", "constant", "dominance", "exogeneity")
    found = {name: fits.test(name, reps=2000, seed=seed) for name in names}
    found["first stage"] = fits.first_stage_test("z2", reps=2000, seed=seed)
    return {f"{name}, {label}": test.pval < 0.05 for name, test in found.items()}


def process_size(seed, nobs, clusters=0):
    """Every null holds, on the 17 default quantiles."""
    data = simulate(nobs, seed, effect=0, rho=0, second=0, clusters=clusters)
    fits = process(data, **(CLUSTERED if clusters else {}))
    constant = fits.first_stage_test("z1", hypothesis="constant", reps=2000, seed=seed)
    return rejections(fits, seed, "size") | {
        "constant first stage, size": constant.pval < 0.05,
        "band covers": covers(fits.conf_band(reps=2000, seed=seed), 0),
    }


def bands(seed, design, nobs, **options):
    """Both stages' uniform bands, over 9 quantiles."""
    taus = np.arange(1, 10) / 10
    fits = sampled_model(design, nobs, seed).fit_process(taus, progress=False, **options)
    effect, stage = fits.conf_band(reps=2000), fits.first_stage_band("z1", reps=2000)
    return {
        "effect's band covers": covers(effect, np.vectorize(design.true_alpha)(taus)),
        "first stage's band covers": covers(stage, np.vectorize(design.true_delta)(taus)),
    }


def process_power(seed):
    data = simulate(1000, seed, effect=-0.05, fan=1.5 * FAN, second=0.15)
    return rejections(process(data), seed, "power")


def over_identification(seed, clusters=0):
    data, options = simulate(NOBS, seed, clusters=clusters), CLUSTERED if clusters else {}
    invalid = data.assign(y=data.y + (0.5 if clusters else 0.15) * data.z2)
    return {
        label: IVQR.from_formula(SIMPLE, sample).fit(0.25, **options).j_stat.pval < 0.05
        for label, sample in (("size", data), ("power", invalid))
    }


STUDY.add("small", known, simulation.small(), 111)
STUDY.add("earnings", known, simulation.earnings(), NOBS)
STUDY.add("many", known, simulation.many(), 5000)
STUDY.add("normal", normal)
STUDY.add("normal, 50 clusters", normal, clusters=50)
STUDY.add("normal, weighted", weighted)
STUDY.add("two endogenous", two_endogenous)
for strength in (0, 0.05, 0.1):
    STUDY.add(f"strength {strength}", weak, strength)
STUDY.add("strength 0, 50 clusters", weak, 0, clusters=50)
STUDY.add("process, 1000 rows", process_size, 1000)
STUDY.add("process, 50 clusters", process_size, NOBS, clusters=50)
STUDY.add("bands, a kink", bands, simulation.skew(), 1000)
STUDY.add("bands, straight, 50 clusters", bands, simulation.flip(50), 1500, **CLUSTERED)
STUDY.add("bands, straight, independent", bands, simulation.flip(), 1000)
STUDY.add("process, power", process_power)
STUDY.add("over-identification", over_identification)
STUDY.add("over-identification, 50 clusters", over_identification, clusters=50)

if __name__ == "__main__":
    STUDY.main()
