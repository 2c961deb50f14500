"""The explorer in a real JupyterLab. Set EXPLORER_SCREENSHOT to a path to keep a picture of it."""

import os
import time

import pytest
from models import EXAMPLE
from playwright.sync_api import expect
from widgets import lab

from ivqrformula import explore

pytestmark = pytest.mark.skipif(
    lab.BROWSER is None, reason="No Chromium on PATH or in $CHROMIUM: no browser test ran."
)
BUSY = "import pathlib, time\nwhile not pathlib.Path('stop').exists(): time.sleep(0.05)"
INK = "svg => getComputedStyle(svg.querySelector('.role-axis-label text')).fill"


def test_the_explorer_in_jupyterlab(tmp_path, example):
    cell = f'{lab.IMPORTS}explore("{EXAMPLE}", load_card())'
    with lab.notebook_url(tmp_path, cell, BUSY) as url, lab.offline_page() as (page, troubles):
        lab.open_notebook(page, url)
        lab.run_cell(page, 0)
        ui = lab.filled_explorer(page)
        svg = ui.locator(".ivqr-chart svg")
        expect(ui).to_contain_text(f"{example.fit(0.5).params.educ:.4f}")
        assert ui.bounding_box()["height"] < page.locator(".jp-Notebook").bounding_box()["height"]

        track, handle = (
            ui.locator(part).first.bounding_box() for part in (".noUi-base", ".noUi-handle")
        )
        start, y = handle["x"] + handle["width"] / 2, handle["y"] + handle["height"] / 2
        page.mouse.move(start, y)
        page.mouse.down()
        for tau in (0.31, 0.25):  # The numbers must change before the button is released.
            page.mouse.move(start + track["width"] * (tau - 0.5) / 0.9, y, steps=12)
            expect(ui).to_contain_text(f"At tau = {tau},")
            expect(svg).to_contain_text(f"{example.fit(tau).params.educ:.4g}")
        page.mouse.up()
        expect(ui).to_contain_text(str(example.fit(0.25).robust_conf_set()))
        if path := os.environ.get("EXPLORER_SCREENSHOT"):
            ui.screenshot(path=path)
        svg.locator(".mark-symbol.role-mark path").nth(3).hover(force=True)
        expect(page.locator("#vg-tooltip-element")).to_contain_text("P-value")
        expect(ui.get_by_role("img", name="At tau = 0.25,")).to_have_count(1)
        still = page.locator("img[class^=ivqr-still]")
        expect(still).to_have_count(1)
        expect(still).to_be_hidden()

        lab.run_cell(page, 1)  # The marker needs no kernel.
        ui.locator(".noUi-handle").first.press("ArrowRight")
        expect(svg).to_contain_text("τ = 0.26")
        (tmp_path / "stop").touch()
        expect(ui).to_contain_text("At tau = 0.26,")

        ui.locator("input[type=text]").fill("lwage ~ exp + [educ ~ nearc9]")
        page.keyboard.press("Enter")
        expect(ui.get_by_role("alert")).to_contain_text("no column 'nearc9'")

        light = svg.evaluate(INK)
        lab.command(page, "apputils:change-theme", theme="JupyterLab Dark")
        page.set_viewport_size({"width": 700, "height": 720})
        lab.command(page, "application:toggle-left-area")
        for _ in range(200):
            fits = svg.bounding_box()["width"] <= ui.bounding_box()["width"] < 700
            if fits and svg.evaluate(INK) != light:
                break
            time.sleep(0.1)
        assert fits and "255, 255, 255" in svg.evaluate(INK) and "0, 0, 0" in light
        assert ui.evaluate("box => box.scrollWidth <= box.clientWidth")
        assert not troubles


def test_the_saved_page_works_offline_and_keeps_names_as_text(tmp_path, data):
    name = "</script><img src=x onerror=alert(1)> a.b['\"\\"
    ui = explore(
        f"y ~ x + [`{name}d` ~ `{name}` + z2]",
        data.rename(columns={"z1": name, "d": name + "d"}),
        taus=[0.3, 0.5, 0.7],
    )
    ui.save(tmp_path / "view.html")
    expected = ui.results.model.fit(0.7).params.iloc[-1]
    ui.close()
    with lab.offline_page() as (page, troubles):
        page.goto((tmp_path / "view.html").as_uri())
        expect(page.locator("svg")).to_contain_text("At tau = 0.5, </script><img")
        page.locator("input[type=range]").press("ArrowRight")
        expect(page.locator("svg")).to_contain_text("At tau = 0.7,")
        expect(page.locator("svg")).to_contain_text(f"{expected:.4g}")
        page.locator(".mark-symbol.role-mark path").first.hover(force=True)
        expect(page.locator("#vg-tooltip-element")).to_contain_text("<img src=x")
        assert not troubles and not page.locator("img").count()
