// Runs inside Altair's JupyterChart. It feeds the view from the widget's model in the browser, so
// the marker follows the slider even while the kernel is busy.
async function embedAndFollow(model, el, spec, options) {
  const api = await vegaEmbed(el, spec, { ...options, patch: withColumnsSignal });
  const view = api.view;
  const AXIS = 65, STACK_BELOW = 720, NARROWEST = 180, WIDEST = 600; // Pixels.
  view.addEventListener("click", (_, item) => {
    if (item?.mark.marktype === "symbol" && item.datum.tau) model.send({ tau: item.datum.tau });
  });
  const updates = {
    tau: () => view.signal("tau", model.get("positions")[model.get("position")]),
    picture: () => {
      const { marks, limits } = structuredClone(model.get("picture"));
      view.data("marks", marks);
      for (const [name, value] of Object.entries(limits)) view.signal(name, value);
    },
    width: () => {
      tendPage(model, el); // By now the chart is on the page.
      const columns = el.clientWidth < STACK_BELOW ? 1 : 2;
      const width = Math.min(WIDEST, Math.max(NARROWEST, el.clientWidth / columns - AXIS));
      view.signal("columns", columns);
      view.signal("childWidth", width); // Vega-Lite's name for the width that the panels share.
    },
  };

  // Changes that arrive during a redraw are applied together in the next one.
  const stale = new Set();
  let drawing = false;
  async function refresh(...names) {
    names.forEach((name) => stale.add(name));
    if (drawing) return;
    drawing = true;
    try {
      while (stale.size) {
        stale.forEach((name) => updates[name]());
        stale.clear();
        await view.resize().runAsync();
      }
    } finally {
      drawing = false;
    }
  }

  const listeners = {
    "change:position": () => refresh("tau"),
    "change:positions": () => refresh("tau"),
    "change:picture": () => refresh("picture"),
    "change:description": () => el.setAttribute("aria-label", model.get("description")),
  };
  el.setAttribute("role", "img");
  listeners["change:description"]();
  for (const [event, listener] of Object.entries(listeners)) model.on(event, listener);
  const observer = new ResizeObserver(() => refresh("width"));
  el.style.display = "block";
  observer.observe(el);
  await refresh("tau", "picture", "width");
  function finalize() {
    for (const [event, listener] of Object.entries(listeners)) model.off(event, listener);
    observer.disconnect();
    api.finalize();
  }
  return { ...api, finalize };
}

// Vega-Lite fixes the plots side by side, but Vega can stack them when a signal says so.
function withColumnsSignal(spec) {
  spec.signals.push({ name: "columns", value: 2 });
  spec.layout.columns = { signal: "columns" };
  return spec;
}
