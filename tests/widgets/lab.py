"""A JupyterLab on this machine, and a Chromium that can reach nothing else."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.request

import nbformat
from playwright.sync_api import expect, sync_playwright

BROWSER = os.environ.get("CHROMIUM") or next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
IMPORTS = "from ivqrformula import explore\nfrom ivqrformula.datasets import load_card\n"


@contextlib.contextmanager
def offline_page(width=1280, height=720):
    """A page, with the errors it met and the outside addresses it was refused."""
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        page, troubles = browser.new_page(viewport={"width": width, "height": height}), []

        def refuse(route):
            troubles.append(route.request.url)
            route.abort()

        def answer(dialog):
            if dialog.type != "beforeunload":  # That one only asks whether to leave the page.
                troubles.append(dialog.message)
            dialog.accept()

        page.route(lambda url: url.startswith("http") and "//127.0.0.1:" not in url, refuse)
        page.on("dialog", answer)
        yield page, troubles
        browser.close()


@contextlib.contextmanager
def notebook_url(folder, *cells):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, folder / "explorer.ipynb")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, token = probe.getsockname()[1], secrets.token_hex()
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--ip=127.0.0.1"]
    command += [f"--port={port}", f"--IdentityProvider.token={token}", "--expose-app-in-browser"]
    command += ["--LabApp.extension_manager=readonly", "--LabApp.news_url=None"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--allow-root")
    folders = {
        f"JUPYTER_{kind}_DIR": str(folder / f".{kind}") for kind in ("CONFIG", "DATA", "RUNTIME")
    }
    settings = folder / ".CONFIG/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    server = subprocess.Popen(
        command, cwd=folder, env={**os.environ, **folders}, stderr=subprocess.DEVNULL
    )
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


def open_notebook(page, url):
    page.goto(url)
    expect(page.locator("#jp-main-statusbar")).to_contain_text("(ipykernel) | Idle")


def run_cell(page, number):
    page.locator(".jp-CodeCell .cm-content").nth(number).click()
    page.keyboard.press("Control+Enter")


def filled_explorer(page, number=0):
    ui = page.locator(".ivqr-explorer").nth(number)
    expect(ui).to_contain_text("is valid under weak instruments")
    expect(ui.locator(".progress")).to_be_hidden()
    expect(ui.locator(".ivqr-chart svg")).to_contain_text("τ = ")
    return ui


def command(page, name, **arguments):
    page.evaluate(
        "([name, args]) => { window.jupyterapp.commands.execute(name, args) }", [name, arguments]
    )
