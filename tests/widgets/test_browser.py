"""The explorer in a real JupyterLab. Set EXPLORER_SCREENSHOT to a path to keep a picture of it."""

import os
import re

import pytest
from models import EXAMPLE
from playwright.sync_api import expect
from widgets import lab

from ivqrformula import explore

pytestmark = pytest.mark.skipif(
    lab.BROWSER is None, reason="No Chromium on PATH or in $CHROMIUM: no browser test ran."
)
SHORTER = "lwage ~ exp + [educ ~ nearc4]"
BUSY = "import pathlib, time\nwhile not pathlib.Path('stop').exists(): time.sleep(0.05)"
INK = "svg => getComputedStyle(svg.querySelector('.role-axis-label text')).fill"
# One step inside the page, as a redraw replaces the chart between two calls from here.
DARK_AND_NARROW = f"""box => {{
    const svg = box.querySelector('.ivqr-chart svg');
    if (!svg?.querySelector('.role-axis-label text')) return false;
    const width = element => element.getBoundingClientRect().width;
    const fits = 0 < width(svg) && width(svg) <= width(box) && width(box) < 700;
    return fits && ({INK})(svg).includes('255, 255, 255');
}}"""


def test_the_explorer_in_jupyterlab(tmp_path, example, card):
    cell = f'{lab.IMPORTS}explore("{EXAMPLE}", load_card())'
    with lab.notebook_url(tmp_path, cell, BUSY) as url, lab.offline_page() as (page, troubles):
        lab.open_notebook(page, url)
        lab.run_cell(page, 0)
        ui = lab.filled_explorer(page)
        svg = ui.locator(".ivqr-chart svg")
        expect(ui).to_contain_text(f"{example.fit(0.5).params.educ:.3f}")
        top, plots = ui.bounding_box()["y"], svg.bounding_box()
        screen = page.locator(".jp-Notebook").bounding_box()["height"]
        assert plots["y"] + plots["height"] - top < screen

        track, handle = (
            ui.locator(part).first.bounding_box() for part in (".noUi-base", ".noUi-handle")
        )
        start, y = handle["x"] + handle["width"] / 2, handle["y"] + handle["height"] / 2
        page.mouse.move(start, y)
        page.mouse.down()
        for tau in (0.31, 0.25):  # The numbers must change before the button is released.
            page.mouse.move(start + track["width"] * (tau - 0.5) / 0.9, y, steps=12)
            effect = example.fit(tau).params.educ
            expect(ui).to_contain_text(f"Effect of educ at τ = {tau}: {effect:.3f}")
            expect(svg).to_contain_text(f"τ = {tau}")
        page.mouse.up()
        lower, upper = example.fit(0.25).robust_conf_set(statistic="conditional").hull
        expect(ui).to_contain_text(f"weak-IV-robust CI: {lower:.3f} to {upper:.3f}")
        if path := os.environ.get("EXPLORER_SCREENSHOT"):
            usual = page.viewport_size
            page.set_viewport_size({**usual, "height": 1200})  # Else the status bar covers it.
            ui.screenshot(path=path)
            page.set_viewport_size(usual)
        svg.locator(".mark-symbol.role-mark path").nth(3).hover(force=True)
        expect(page.locator("#vg-tooltip-element")).to_contain_text("P-value")
        expect(ui.get_by_role("img", name="at τ = 0.25:")).to_have_count(1)
        still = page.locator("img[class^=ivqr-still]")
        expect(still).to_have_count(1)
        expect(still).to_be_hidden()

        handle = ui.get_by_role("slider", name="Quantile τ")
        expect(handle).to_have_attribute("aria-valuetext", "0.25")
        ui.get_by_label("Band").press("r")
        expect(page.locator(".jp-RawCell")).to_have_count(0)

        lab.run_cell(page, 1)  # The marker needs no kernel.
        ui.locator(".noUi-handle").first.press("ArrowRight")
        expect(svg).to_contain_text("τ = 0.26")
        (tmp_path / "stop").touch()
        expect(ui).to_contain_text("at τ = 0.26:")

        svg.locator(".mark-symbol.role-mark path").first.click(force=True)
        expect(ui).to_contain_text("at τ = 0.05:")
        expect(handle).to_have_attribute("aria-valuetext", "0.05")

        ui.get_by_label("Name").fill("<b>Both</b>")
        ui.get_by_role("button", name="Pin").click()
        ui.get_by_label("Formula").fill(SHORTER)
        page.keyboard.press("Enter")
        expect(svg).to_contain_text("<b>Both</b>: nearc2")
        expect(ui.get_by_role("columnheader", name="<b>Both</b>")).to_have_count(1)
        ui.get_by_text("Code", exact=True).click()
        expect(ui.locator("pre")).to_contain_text(SHORTER)
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        ui.get_by_role("button", name="Copy").click()
        names = {"data": card}
        exec(page.evaluate("navigator.clipboard.readText()"), names)
        expect(ui).to_contain_text(f"at τ = 0.05: {names['res'].params.educ:.3f}")
        assert names["mod"].formula == SHORTER

        ui.get_by_label("Formula").fill("lwage ~ exp + [educ ~ nearc9]")
        page.keyboard.press("Enter")
        expect(ui.get_by_role("alert")).to_contain_text("no column 'nearc9'")

        assert "0, 0, 0" in svg.evaluate(INK)
        lab.command(page, "apputils:change-theme", theme="JupyterLab Dark")
        page.set_viewport_size({"width": 700, "height": 720})
        lab.command(page, "application:toggle-left-area")
        page.wait_for_function(DARK_AND_NARROW, arg=ui.element_handle(), timeout=20_000)
        assert ui.evaluate("box => box.scrollWidth <= box.clientWidth")
        first, second = (each.bounding_box() for each in svg.locator(".role-title-text").all())
        assert second["y"] > first["y"] + 200  # The plots are stacked.
        assert not troubles


def saved_notebook(page, path, awaited):
    """Save until the file holds those words."""
    for _ in range(200):
        lab.command(page, "docmanager:save")
        page.wait_for_timeout(300)
        if awaited in (saved := path.read_text("utf-8")):
            return saved
    raise AssertionError(f"The saved notebook never held {awaited!r}.")


def test_a_notebook_keeps_the_view_through_saves_reloads_and_restarts(tmp_path):
    first = f'{lab.IMPORTS}ui = explore("{EXAMPLE}", load_card(), tau=0.25, taus=[0.25, 0.75])\nui'
    cells, path = (first, "ui.tau = 0.75\nui.wait()"), tmp_path / "explorer.ipynb"
    with lab.notebook_url(tmp_path, *cells) as url, lab.offline_page() as (page, _):
        lab.open_notebook(page, url)
        lab.command(page, "notebook:run-all-cells")
        expect(page.locator("[class^=ivqr-still]")).to_have_count(1)
        early = saved_notebook(page, path, "ivqr-still")  # As a rule, before any picture.
        ui, still = lab.filled_explorer(page), page.locator("img[class^=ivqr-still]")
        expect(still).to_have_attribute("alt", re.compile("at τ = 0.75:"))
        expect(ui).to_contain_text("at τ = 0.75:")
        expect(ui.locator(".widget-readout").first).to_have_text("0.75")
        saved_notebook(page, path, "image/png")

        lab.open_notebook(page, url)
        lab.filled_explorer(page).get_by_role("slider", name="Quantile τ").press("ArrowLeft")
        late = saved_notebook(page, path, "at τ = 0.74:")
        assert "at τ = 0.75:" not in late

        expect(ui.get_by_text("no longer responds")).to_be_hidden()
        page.evaluate("window.jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
        expect(ui.get_by_text("no longer responds")).to_be_visible()

        for number, text in enumerate((early, late)):
            page.evaluate("window.jupyterapp.shell.currentWidget.dispose()")
            (tmp_path / f"reopened{number}.ipynb").write_text(text, "utf-8")
            lab.command(page, "docmanager:open", path=f"reopened{number}.ipynb")
            expect(page.get_by_text("model not found")).to_have_count(1)
            expect(page.get_by_text("model not found")).to_be_hidden()
            expect(page.locator("[class^=ivqr-still]")).to_be_visible()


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
        expect(page.locator("svg")).to_contain_text(
            "Effect of </script><img src=x onerror=alert(1)> a.b['\"\\d at τ = 0.5:"
        )
        page.locator("input[type=range]").press("ArrowRight")
        expect(page.locator("svg")).to_contain_text("at τ = 0.7:")
        expect(page.locator("svg")).to_contain_text(f"{expected:.2f}")
        page.locator(".mark-symbol.role-mark path").first.hover(force=True)
        expect(page.locator("#vg-tooltip-element")).to_contain_text("<img src=x")
        assert not troubles
        assert not page.locator("img").count()
