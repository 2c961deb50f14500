import os
import shutil
import subprocess
import sys
from pathlib import Path

import ivqrformula

FIT = """
import runpy, sys
runpy.run_module("ivqrformula", run_name="__main__")
assert not {"matplotlib", "ipywidgets", "altair"} & set(sys.modules)
"""


def run(folder, **environment):
    environment = {**os.environ, "NUMBA_CACHE_DIR": "", **environment}
    done = subprocess.run(
        [sys.executable, "-c", FIT], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "0.278***" in done.stdout
    return done.stderr.count("compiling the solver")


def test_a_read_only_install_compiles_once_and_says_so(tmp_path):
    package = tmp_path / "ivqrformula"
    shutil.copytree(
        Path(ivqrformula.__file__).parent, package, ignore=shutil.ignore_patterns("__py*")
    )
    # A file in the way stops even a user whom permissions do not bind.
    (package / "solver" / "__pycache__").touch()
    home = {name: str(tmp_path / "home") for name in ("HOME", "XDG_CACHE_HOME")}
    assert run(tmp_path, **home) == 1
    assert run(tmp_path, **home) == 0


def test_the_cache_of_another_release_is_not_read(tmp_path):
    source = """
import collections, numba
Old = collections.namedtuple("Old", "value")
@compiled
def first(pair):
    return pair.value
assert first(Old(1)) == 1
"""
    for name in ("Old", "Renamed"):
        text = "from ivqrformula.solver.compiling import compiled" + source.replace("Old", name)
        (tmp_path / "release.py").write_text(text)
        subprocess.run([sys.executable, "-c", "import release"], cwd=tmp_path, check=True)


def test_it_runs_with_nowhere_to_cache(monkeypatch):
    from numba.core import caching

    from ivqrformula.solver.compiling import compiled

    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled(lambda value: value + 1)(1) == 2
