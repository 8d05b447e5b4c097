// Draws the charts of one vehicle of a log. Users' text never reaches Plotly.
const VEHICLES = new Map(JSON.parse(byId("charts").textContent));
const added = (tag, textContent = "", className = "") => byId("plots").appendChild(Object.assign(document.createElement(tag), { textContent, className }));

function drawPanel({ x, y, series, bands, equal, y_range: range }) {
  const within = (values) => (range ? values.map((v) => v && Math.min(Math.max(v, range[0]), range[1])) : values);
  const traces = series.flatMap((one) => (one.low ? [one.low, one.high] : [one.y]).map((values, n) => ({
    name: one.label, x: one.x, y: within(values), mode: one.dash ? "lines" : "markers", showlegend: !!one.label && !n,
    line: { color: one.colour, width: one.width }, marker: { color: one.colour, size: 3 },
  })));
  const shapes = bands.map(([name, colour, x0, x1], n) => ({
    type: "rect", x0, x1, y0: 0, y1: 1, yref: "paper", fillcolor: colour, opacity: 0.25, line: { color: colour, width: 1 },
    name, showlegend: bands.findIndex(([other]) => other === name) === n,
  }));
  Plotly.newPlot(added("div"), traces, {
    height: equal ? 460 : 300, margin: { l: 52, r: 8, t: 30, b: 42 }, legend: LEGEND,
    xaxis: { title: { text: x }, automargin: true }, yaxis: { title: { text: y }, scaleanchor: equal && "x" }, shapes, dragmode: DRAG,
  }, CONFIG);
}

views.push(() => {
  const name = state.get("vehicle"), own = VEHICLES.get(name);
  for (const plot of byId("plots").querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  byId("plots").replaceChildren();
  if (!own) return byId("sheet").close();
  byId("name").textContent = `Vehicle ${name}`;
  if (!byId("sheet").open) byId("sheet").showModal();
  for (const sentence of own.findings) added("p", sentence);
  for (const chart of own.charts) {
    added("h3", chart.title);
    chart.panels.forEach(drawPanel);
    added("p", chart.caption, "note");
  }
  byId("sheet").scrollTop = 0;
});
byId("close").onclick = byId("sheet").oncancel = closeSheet;
views[0]();
