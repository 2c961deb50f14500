"""Time the explorer in JupyterLab, from key press to paint.

Usage: python tests/benchmarks/explorer.py
"""

import statistics
import sys
import tempfile
from pathlib import Path

from ivqrformula import IVQR, explore
from ivqrformula.datasets import load_card

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.timing import report, seconds
from models import EXAMPLE, SIMPLE
from widgets import lab

# Resolves with the milliseconds from the next key press to the frame after the texts appear.
WATCH = """([ui, inChart, inPage]) => {
  window.painted = new Promise((resolve) => addEventListener("keydown", (event) => {
    const check = () => {
      const texts = [...ui.querySelectorAll(".ivqr-chart svg text")];
      const isDrawn = texts.some((text) => new RegExp(inChart).test(text.textContent));
      const done = isDrawn && ui.textContent.includes(inPage);
      if (done) requestAnimationFrame(() => resolve(performance.now() - event.timeStamp));
      else setTimeout(check, 1);
    };
    check();
  }, { once: true, capture: true }));
}"""


def key_to_paint(page, ui, key, taus, exact=True, before=lambda: None):
    times = []
    for tau in taus:
        before()
        texts = (f"^τ = {tau:g}$", f"at τ = {tau:g}:") if exact else (f"^τ = {tau:g}(,|$)", "")
        page.evaluate(WATCH, [ui.element_handle(), *texts])
        ui.locator(".noUi-handle").first.press(key)
        times.append(page.evaluate("window.painted"))
        page.wait_for_timeout(400)
    return f"{statistics.median(times):.0f} ms"


def in_the_browser():
    tests = str(Path(__file__).parents[1])
    large = f"import sys; sys.path.insert(0, {tests!r})\nfrom models import simulate\n"
    cells = [
        f"{lab.IMPORTS}explore({EXAMPLE!r}, load_card())",
        f"{large}explore({SIMPLE!r}, simulate(200_000))",
        "import time\nend = time.time() + 30\nwhile time.time() < end: pass",
    ]
    taus = [hundredths / 100 for hundredths in range(51, 70)]
    with (
        tempfile.TemporaryDirectory() as folder,
        lab.notebook_url(Path(folder), *cells) as url,
        lab.offline_page() as (page, _),
    ):
        lab.open_notebook(page, url)
        lab.run_cell(page, 0)
        ui = lab.filled_explorer(page)
        page.wait_for_timeout(4000)
        report("Key to paint, a new tau, stepping on", key_to_paint(page, ui, "ArrowRight", taus))
        report("Key to paint, a fitted tau", key_to_paint(page, ui, "ArrowLeft", taus[-2::-1]))
        points = iter(range(0, 16, 2))  # Each quantile has a marker for both instruments.

        def click_a_point():  # A jump, after which no step is fitted in advance.
            ui.locator(".mark-symbol.role-mark path").nth(next(points)).click(force=True)
            page.wait_for_timeout(600)

        firsts = [round(0.06 + 0.05 * at, 2) for at in range(8)]
        figure = key_to_paint(page, ui, "ArrowRight", firsts, before=click_a_point)
        report("Key to paint, a new tau, the first step after a jump", figure)
        lab.run_cell(page, 1)
        ui = lab.filled_explorer(page, 1)
        lab.run_cell(page, 2)
        report(
            "The marker at 200,000 rows, while another cell runs",
            key_to_paint(page, ui, "ArrowRight", taus, exact=False),
        )


def filling():
    model, taus = IVQR.from_formula(EXAMPLE, load_card()), [n / 20 for n in range(1, 20)]

    def fill():
        ui = explore(model)
        ui.wait()
        ui.close()

    fill()
    ours, bare = seconds(fill, 7), seconds(lambda: [model.fit(tau).first_stage for tau in taus], 7)
    report(
        "Opening it and filling the curves",
        f"{ours:.2f} s: {ours / bare:.2f} times the fits with their first stages",
    )


if __name__ == "__main__":
    filling()
    in_the_browser()
