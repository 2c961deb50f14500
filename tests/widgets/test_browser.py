"""The explorer in a real JupyterLab. Set EXPLORER_SCREENSHOT to a path to keep a picture of it."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.request

import nbformat
import pytest
from models import EXAMPLE
from playwright.sync_api import expect, sync_playwright

from ivqrformula import explore

BROWSER = os.environ.get("CHROMIUM") or next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
pytestmark = pytest.mark.skipif(
    BROWSER is None, reason="No Chromium on PATH or in $CHROMIUM: the JupyterLab test did not run."
)
CELL = f"""from ivqrformula import explore
from ivqrformula.datasets import load_card
explore("{EXAMPLE}", load_card())"""
IMAGE_BYTES = "async img => [...new Uint8Array(await (await fetch(img.src)).arrayBuffer())]"


@pytest.fixture
def notebook_url(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "explorer.ipynb")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, token = probe.getsockname()[1], secrets.token_hex()
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        "--no-browser",
        "--ip=127.0.0.1",
        f"--port={port}",
    ]
    command += [f"--IdentityProvider.token={token}", "--LabApp.extension_manager=readonly"]
    command += [
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    command += ["--allow-root"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    folders = {
        f"JUPYTER_{kind}_DIR": str(tmp_path / f".{kind}") for kind in ("CONFIG", "DATA", "RUNTIME")
    }
    server = subprocess.Popen(command, cwd=tmp_path, env={**os.environ, **folders})
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        for _ in range(240):
            try:
                direct.open(f"http://127.0.0.1:{port}/api", timeout=5).close()
                break
            except OSError:
                time.sleep(0.5)
        yield f"http://127.0.0.1:{port}/lab/tree/explorer.ipynb?token={token}"
    finally:
        server.terminate()
        server.wait(30)


def test_dragging_the_slider_in_jupyterlab(notebook_url, example, card):
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page(
            viewport={"width": 1366, "height": 1000}
        )
        page.goto(notebook_url)
        expect(page.locator("#jp-main-statusbar")).to_contain_text("(ipykernel) | Idle")
        page.locator(".jp-CodeCell .cm-content").first.click()
        page.keyboard.press("Control+Enter")
        ui = page.locator(".ivqr-explorer")
        expect(ui).to_contain_text("At tau = 0.5,")
        expect(ui.locator(".widget-hprogress")).to_be_hidden()
        expect(ui).to_contain_text(f"{example.fit(0.5).params.educ:.4f}")
        before, height = (
            ui.locator("img").evaluate(IMAGE_BYTES),
            ui.locator("img").bounding_box()["height"],
        )

        track, handle = (ui.locator(part).bounding_box() for part in (".noUi-base", ".noUi-handle"))
        start, y = handle["x"] + handle["width"] / 2, handle["y"] + handle["height"] / 2
        page.mouse.move(start, y)
        page.mouse.down()
        for tau in (0.31, 0.75):  # The numbers must change before the button is released.
            page.mouse.move(start + track["width"] * (tau - 0.5) / 0.9, y, steps=12)
            expect(ui).to_contain_text(f"At tau = {tau},")
        page.mouse.up()

        direct, cells = example.fit(0.75), ui.locator("td")
        expect(ui).to_contain_text("At tau = 0.75, nearc")
        stage = direct.first_stage
        for value in (direct.params.educ, stage.params.educ.nearc2, stage.pvalues.educ.nearc2):
            expect(cells.filter(has_text=f"{value:.4f}")).to_have_count(1)
        twin = explore(EXAMPLE, card, tau=0.75)
        twin.wait()
        after = ui.locator("img").evaluate(IMAGE_BYTES)
        assert after != before and bytes(after) == twin._image.value
        twin.close()
        assert ui.locator("img").bounding_box()["height"] == height
        assert ui.evaluate("box => box.scrollWidth <= box.clientWidth")
        expect(page.locator(".jp-OutputArea-output .ivqr-explorer")).to_have_count(1)
        if path := os.environ.get("EXPLORER_SCREENSHOT"):
            ui.screenshot(path=path)

        ui.locator("input[type=text]").fill("lwage ~ exp + [educ ~ nearc9]")
        page.keyboard.press("Enter")
        expect(ui.get_by_role("alert")).to_contain_text("no column 'nearc9'")
        assert ui.locator("img").evaluate(IMAGE_BYTES) == after
