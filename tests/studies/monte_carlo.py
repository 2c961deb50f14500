"""The paper's Tables 1 and 2, or its Figures 1 and 2.

Usage: python tests/studies/monte_carlo.py tables|table2|widths|figures [draws]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ivqrformula.simulation import location_scale, rejection_rates

TESTS = ["2sls", "appendix", "true", "sparsity", "capped", "kernel", "window"]
DOCS = Path(__file__).parents[2] / "docs"
LOOKS = {
    "2sls": ("2SLS", "k--"),
    "appendix": ("Appendix B weights", "C7:"),
    "true": ("true density", "C2:"),
    "sparsity": ("sparsity, no cap", "C1-x"),
    "capped": ("sparsity, capped", "C4-s"),
    "window": ("window, our default", "C0-o"),
}


def tables(draws=2000):
    """Writes every rate beside the published one, and prints the ranges at 5%."""
    runs = {
        phi: pd.concat(
            rejection_rates(location_scale(phi=phi), nobs, draws=draws, n_jobs=-1)
            for nobs in (500, 1000)
        )
        for phi in (1, 0)
    }
    rates = pd.concat(runs, names=["phi"]).reset_index("phi")
    assert (rates.draws == draws).all()
    cell = ["phi", "nobs", "tau", "level"]
    published = pd.read_csv(Path(__file__).parents[1] / "reference" / "size_published.csv")
    table = rates.pivot(index=cell, columns="test", values="rate")[TESTS]
    table = table.join(published.set_index(cell).add_prefix("published_"))
    table.to_csv(DOCS / "size.csv")
    print(table.xs(0.05, level="level").groupby("phi").agg(["min", "max"]).stack().T)


def on_a_grid(low, high, nobs, draws):
    """The size of the paper's own test when nothing is identified."""
    options = {"tests": ["sparsity"], "grid": np.linspace(low, high, 201), "weighting": "iid"}
    rates = rejection_rates(location_scale(phi=0), nobs, draws=draws, n_jobs=-1, **options)
    print(low, high, nobs, rates.pivot(index="tau", columns="level", values="rate"), flush=True)


def table2(draws=2000):
    """On the bounded grid that we assume the paper used."""
    for nobs in (500, 1000):
        on_a_grid(0, 2, nobs, draws)


def widths(draws=500):
    for low, high in ((-1, 3), (-4, 6)):
        on_a_grid(low, high, 500, draws)


def figures(draws=250):
    sizes = np.linspace(0, 1, 6)
    for number, phi in ((1, 1), (2, 0)):
        figure, axes = plt.subplots(2, 3, figsize=(9, 5.8), sharey=True, layout="constrained")
        for row, name, meaning in zip(axes, "ab", ("mean", "spread"), strict=True):
            runs = {
                size: rejection_rates(
                    location_scale(phi=phi, **{name: size}),
                    levels=[0.05],
                    tests=list(LOOKS),
                    draws=draws,
                    n_jobs=-1,
                ).set_index(["tau", "test"])["rate"]
                for size in sizes
            }
            rates = pd.DataFrame(runs)
            print(f"\nphi = {phi}, against {name}\n{rates}", flush=True)
            for ax, tau in zip(row, (0.25, 0.5, 0.75), strict=True):
                for test, (label, style) in LOOKS.items():
                    ax.plot(sizes, rates.loc[tau, test], style, ms=3.5, lw=1.3, label=label)
                ax.set(
                    title=f"τ = {tau}",
                    xlabel=f"{name}: z1 moves the {meaning} of d",
                    ylim=(0, 1.02),
                )
                ax.spines[["top", "right"]].set_visible(False)
            row[0].set_ylabel("Rejection rate at 5%")
        figure.legend(
            *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
        figure.savefig(DOCS / f"figure{number}.png", dpi=110)


if __name__ == "__main__":
    runs = {"tables": tables, "table2": table2, "widths": widths, "figures": figures}
    runs[sys.argv[1]](*map(int, sys.argv[2:]))
