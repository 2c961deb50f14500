"""The examples in the README, the manual and the notebooks run."""

import doctest
import importlib
import inspect
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import ivqrformula
from ivqrformula import simulation

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def anchors(page):
    text = page.read_text(encoding="utf-8")
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    return slugs + re.findall(r'<a id="(.*?)">', text)


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ivqrformula.IVQRWarning)
        for example in examples(page):
            exec(example, names)
    if "ui" in names:
        names["ui"].close()
    plt.close("all")
    assert not [each for each in caught if issubclass(each.category, ivqrformula.IVQRWarning)]


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)


def test_the_readme_lists_every_page():
    contents = (ROOT / "README.md").read_text(encoding="utf-8").split("## Manual")[1]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in contents] == []


@pytest.mark.parametrize("name", ["", ".model", ".results.coefficients"])
def test_docstring_examples_run(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"ivqrformula{name}"))
    assert attempted and not failed


def test_the_reference_names_everything_public():
    names = [*ivqrformula.__all__, *simulation.__all__]
    for name in ivqrformula.__all__:
        if inspect.isclass(member := getattr(ivqrformula, name)):
            names += [each for each in vars(member) if not each.startswith("_")]
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run(path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    saved = [bool(cell.outputs) for cell in code]
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(ROOT)}}).execute()
    shown = [any(output.get("name") != "stderr" for output in cell.outputs) for cell in code]
    assert shown == saved
