// What the explorer needs of the page around its chart, and stock ipywidgets cannot do.
const tended = new WeakSet();

function tendPage(model, el) {
  const root = el.closest(".ivqr-explorer");
  if (!root || tended.has(root)) return;
  tended.add(root);
  root.addEventListener("keydown", keepKeyFromNotebook);
  root.addEventListener("click", copyCode);
  for (const slider of root.querySelectorAll(".widget-slider")) describeSlider(slider);
  model.on("msg:custom", (message) => keepStill(model, message));
  whenKernelIsGone(model, () => {
    root.classList.add("ivqr-is-dead");
    for (const child of root.children) child.inert = !child.querySelector(".ivqr-dead");
  });
}

// JupyterLab reads a plain letter as a command, such as "r" for a raw cell.
function keepKeyFromNotebook(event) {
  const runsCell = event.key === "Enter" && event.shiftKey;
  if (!(event.ctrlKey || event.metaKey || event.altKey || runsCell)) event.stopPropagation();
}

async function copyCode({ target }) {
  if (!target.matches(".ivqr-copy")) return;
  const code = target.previousElementSibling;
  getSelection().selectAllChildren(code);
  try {
    await navigator.clipboard.writeText(code.textContent);
    target.textContent = "Copied";
  } catch {
    target.textContent = "Press Ctrl+C"; // Browsers allow copying only on secure pages.
  }
}

// A screen reader should hear the slider's label and its value, and not its position in the list.
function describeSlider(slider) {
  const describe = () => {
    const handle = slider.querySelector(".noUi-handle");
    const texts = { "aria-label": ".widget-label", "aria-valuetext": ".widget-readout" };
    for (const [name, source] of Object.entries(texts)) {
      const text = slider.querySelector(source).textContent;
      if (handle && handle.getAttribute(name) !== text) handle.setAttribute(name, text);
    }
  };
  const changes = { subtree: true, childList: true, attributeFilter: ["aria-valuetext"] };
  new MutationObserver(describe).observe(slider, changes);
  describe();
}

// Put the picture in the notebook's own output, which Save writes. Only JupyterLab needs this.
function keepStill(model, { still, marker }) {
  for (const cell of model.widget_manager.context?.model.cells ?? []) {
    for (let at = 0; at < (cell.outputs?.length ?? 0); at++) {
      const html = String(cell.outputs.get(at).data["text/html"]);
      if (html.includes(`class="${marker}"`) && html !== still["text/html"]) {
        cell.outputs.set(at, { output_type: "display_data", data: still, metadata: {} });
      }
    }
  }
}

function whenKernelIsGone(model, act) {
  const kernel = model.widget_manager.kernel;
  kernel?.statusChanged?.connect((_, status) => {
    if (["restarting", "autorestarting", "terminating", "dead"].includes(status)) act();
  });
  kernel?.disposed?.connect(act);
}
