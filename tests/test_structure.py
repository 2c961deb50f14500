"""Imports point down the code map."""

import ast
import graphlib
import re
from pathlib import Path

import ivqrformula

PACKAGE = Path(ivqrformula.__file__).parent
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}
ARRAYS_ONLY = ["notes", "inference", "estimation", "sampling", "solver"]


def layers():
    """The row of the map's first table that each place is in."""
    text = (Path(__file__).parents[1] / "docs" / "code-map.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", text.split("\n## ")[0], re.MULTILINE)
    return {name: at for at, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def imports(module):
    """Those of the package by their dotted path, and the others by their first name."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name.split(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] + (node.module or "").split()
            paths = [".".join(base), *(".".join([*base, each.name]) for each in node.names)]
            yield from (path for path in paths if path in FILES)


def place(module):
    return module.split(".")[0]


def test_imports_point_down_the_map():
    rank = {"__init__": -1, "__main__": -1} | layers()
    assert set(rank) == set(map(place, FILES))
    pairs = [(one, other) for one in FILES for other in imports(one) if other in FILES]
    assert len(pairs) > 100
    assert [pair for pair in pairs if rank[place(pair[0])] > rank[place(pair[1])]] == []
    graph = {one: [other for each, other in pairs if each == one] for one in FILES}
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a circle.


def test_the_lower_layers_know_only_arrays():
    found = {name for module in FILES if place(module) in ARRAYS_ONLY for name in imports(module)}
    assert "numpy" in found and not found & {"pandas", "linearmodels", "formulaic", "matplotlib"}
