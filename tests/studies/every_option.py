"""Check every invariance on every combination of options, and print those that break.

Usage: python tests/studies/every_option.py [bootstrap] [option values that a cell must have ...]
"""

import sys
from pathlib import Path

import joblib

sys.path.insert(0, str(Path(__file__).parents[1]))
from invariance import checks
from invariance.cells import EVERY_CELL


def check(cell, chosen):
    found = {check.__name__: checks.broken(check, cell) for check in chosen}
    return cell, {name: gaps for name, gaps in found.items() if gaps}


if __name__ == "__main__":
    wanted = set(sys.argv[1:])
    chosen = [checks.bootstrap_or_sandwich] if "bootstrap" in wanted else checks.QUICK_CHECKS
    cells = [cell for cell in EVERY_CELL if wanted - {"bootstrap"} <= set(map(str, cell))]
    jobs, count = (joblib.delayed(check)(cell, chosen) for cell in cells), 0
    for cell, broken in joblib.Parallel(-1, return_as="generator")(jobs):
        count += bool(broken)
        if broken:
            print(f"{cell}: {broken}", flush=True)
    print(f"{count} of {len(cells)} cells break an invariance.")
