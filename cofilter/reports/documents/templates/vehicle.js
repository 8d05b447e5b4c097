// Draws one vehicle from the arrays that vehicles.py packed. Users' text never reaches Plotly.
const SHARED = JSON.parse(byId("shared").textContent);
const TRACKS = JSON.parse(byId("tracks").textContent);
const [ACROSS, ALONG, GREY, LEADER] = [0, 1, "#999999", "#E69F00"];
// A straight road is drawn from left to right. Any other is drawn as a map.
const [RIGHT, UP] = SHARED.turns ? [0, 1] : [ALONG, ACROSS];
const NAMES = SHARED.turns ? ["x", "y"] : ["across", "along"];
let shown = null, playing = null;

async function unpacked(track) {
  const packed = Uint8Array.from(atob(track.data), (character) => character.charCodeAt(0));
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 4;
  let at = 0;
  function next() {
    const word = bytes[at] | (bytes[at + count] << 8) | (bytes[at + 2 * count] << 16) | (bytes[at + 3 * count] << 24);
    at += 1;
    return word === -1 ? NaN : ((word >>> 1) ^ -(word & 1)) * SHARED.unit;
  }
  const arrays = {};
  for (const [name, rows, columns] of track.shapes) {
    arrays[name] = Array.from({ length: rows }, () => Array.from({ length: columns }, next));
  }
  arrays.truth = arrays.moves.map((moves, axis) => {
    let position = track.start[axis];
    return moves.map((move) => (position += move));
  });
  return arrays;
}

const seconds = (steps) => +(steps * SHARED.step).toFixed(3);
const range = (first, stop) => Array.from({ length: Math.max(0, stop - first) }, (_, i) => first + i);
const isOn = (predictor) => (state.has("show") ? state.getAll("show").includes(predictor.name) : predictor.on);
const switchedOn = () => SHARED.predictors.map((predictor, number) => [predictor, number]).filter(([predictor]) => isOn(predictor));

function layout(height, more) {
  const legend = { orientation: "h", y: 1, yanchor: "bottom", font: { size: 11 } };
  return { height, legend, dragmode: DRAG, margin: { l: 52, r: 8, t: 50, b: 42 }, font: { family: "system-ui, sans-serif" }, ...more };
}

function points(name, places, style) {
  return {
    name, x: places.map((place) => place[RIGHT]), y: places.map((place) => place[UP]), text: places.map((place) => place[2]),
    hovertemplate: `${name}, %{text}<br>${NAMES[RIGHT]} %{x:.2f} m, ${NAMES[UP]} %{y:.2f} m<extra></extra>`, mode: "markers", ...style,
  };
}

function ellipse(centre, across, along, [east, north]) {
  return range(0, 49).map((i) => {
    const [a, b] = [across * Math.sin(i * Math.PI / 24), along * Math.cos(i * Math.PI / 24)];
    return [centre[0] + north * a + east * b, centre[1] + north * b - east * a];
  });
}

// How far the view reaches from the vehicle, to either side of each axis. It is the same for the whole track, so that playback keeps one scale.
function reachOf({ truth, leaders, senders }) {
  const [back, far, last] = [Math.round(3 / SHARED.step), SHARED.horizons.at(-1), truth[0].length - 1];
  const extent = (values) => values.filter(Number.isFinite).reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [0, 0]);
  const [x, y] = truth.map((axis) => extent(axis.flatMap((v, k) => [-back, far >> 1, far].map((n) => axis[Math.min(Math.max(k + n, 0), last)] - v))));
  if (SHARED.turns) return Array(2).fill([-1, 1].map((side) => side * (10 + 1.1 * Math.max(-x[0], x[1], -y[0], y[1]))));
  const ahead = Math.min(120, extent([...(leaders[0] ?? []), ...(senders[ALONG] ?? [])])[1]);
  const lanes = extent(truth[ACROSS].map((v) => v - truth[ACROSS][0]));
  return [[lanes[0] - 6, lanes[1] + 6], [y[0] - 5, Math.max(1.15 * y[1], ahead) + 15]];
}

function drawRoad() {
  const { truth, local, external, leaders, senders } = shown;
  const place = byId("time").valueAsNumber, now = place * SHARED.stride, last = truth[0].length - 1;
  const delay = SHARED.delay ?? Infinity, first = Math.max(0, now - Math.round(3 / SHARED.step));
  const at = (k, off) => [...truth.map((axis, a) => axis[k] + (off ? off[a][k] : 0)), `at ${seconds(k)} s`];
  const arrived = range(first, now - delay + 1), heard = arrived.filter((k) => !isNaN(external[0][k]));
  const each = SHARED.turns ? 2 : 1, led = arrived.filter((k) => !isNaN(leaders[0][k]));
  // On a straight road a leader sends no lateral position, and is drawn in the vehicle's lane.
  const leading = range(0, leaders.length / each).flatMap((rank) => {
    const [x, y] = [leaders[each * rank], leaders[each * rank + each - 1]], k = arrived.findLast((k) => !isNaN(y[k]));
    return k === undefined ? [] : [[SHARED.turns ? truth[0][k] + x[k] : truth[0][now], truth[1][k] + y[k], `sent at ${seconds(k)} s`]];
  });
  const others = range(0, senders.length / 2)
    .map((rank) => [...truth.map((axis, a) => axis[now] + senders[2 * rank + a][place]), "as last reported"])
    .filter(([x]) => !isNaN(x));
  const end = Math.min(last, now + SHARED.horizons.at(-1));
  const traces = [
    points("recorded", range(first, end + 1).map((k) => at(k)), { mode: "lines", line: { color: "black", width: 1.5 } }),
    points("local sensor", range(first, now + 1).map((k) => at(k, local)), { marker: { color: GREY, size: 4 } }),
    points("external sensor", heard.map((k) => at(k, external)), { marker: { color: GREY, size: 6, symbol: "x-thin", line: { width: 1, color: GREY } } }),
    points("recorded, at each horizon", SHARED.horizons.filter((n) => now + n <= last).map((n) => at(now + n)), { marker: { color: "black", size: 7, symbol: "diamond-open" } }),
    points("now", [at(now)], { marker: { color: "black", size: 11, symbol: "square" } }),
  ];
  if (others.length) traces.push(points("traffic ahead", others, { marker: { color: LEADER, size: 9, symbol: "square-open", line: { width: 2 } } }));
  if (leading.length) traces.push(points("leader", leading, { marker: { color: LEADER, size: 11, symbol: "square" } }));
  for (const [predictor, number] of switchedOn()) {
    const ahead = shown[`ahead${number}`], region = shown[`region${number}`];
    const made = SHARED.horizons.slice(0, ahead.length / 2).map((n, h) => [
      ...truth.map((axis, a) => axis[Math.min(now + n, last)] + ahead[2 * h + a][place]), `${seconds(n)} s ahead`,
    ]);
    const heading = shown[`heading${number}`]?.map((axis) => axis[place]) ?? [0, 1];
    const rims = region ? made.map((centre, h) => ellipse(centre, region[2 * h + ACROSS][place], region[2 * h + ALONG][place], heading)) : [];
    rims.forEach((rim) => traces.push({
      x: rim.map((point) => point[RIGHT]), y: rim.map((point) => point[UP]),
      mode: "lines", fill: "toself", fillcolor: `${predictor.colour}14`, line: { color: `${predictor.colour}66`, width: 1 },
      hoverinfo: "skip", showlegend: false,
    }));
    shown[`weights${number}`]?.forEach((weights, mode) => {
      const aside = shown[`modes${number}`].slice(2 * made.length * mode), weight = weights[place];
      const path = made.map((centre, h) => [centre[0] + aside[2 * h][place], centre[1] + aside[2 * h + 1][place], `${centre[2]}, ${Math.round(100 * weight)}% likely`]);
      traces.push(points(`branches of ${predictor.name}`, path, {
        mode: "lines", line: { color: predictor.colour, width: 1 + 14 * weight }, opacity: Math.min(0.6, 3 * weight),
        legendgroup: `branches${number}`, showlegend: mode === 0,
      }));
    });
    traces.push(points(predictor.name, made, { mode: "lines+markers", line: { color: predictor.colour } }));
  }
  // Across a straight road the view stands still.
  const view = shown.reach.map((ends, a) => ends.map((end) => end + truth[a][SHARED.turns || a === ALONG ? now : 0]));
  byId("now").textContent = `${seconds(now)} s`;
  byId("heard").textContent = SHARED.delay === null ? "" :
    `Of the last 3 s, ${heard.length} messages have arrived from the external sensor, and ${led.length} from the vehicle ahead (the leader).` +
    (others.length ? ` Reports of ${others.length} other vehicle${others.length > 1 ? "s" : ""} ahead are drawn.` : "");
  Plotly.react("road", traces, layout(innerWidth < 600 || SHARED.turns ? 560 : 400, {
    xaxis: { title: { text: SHARED.turns ? "x (m)" : "along the road (m)" }, range: view[RIGHT], zeroline: false, exponentformat: "none" },
    yaxis: { title: { text: `${NAMES[UP]} (m)` }, range: view[UP], zeroline: false, exponentformat: "none", automargin: true, scaleanchor: SHARED.turns && "x" },
    uirevision: `${shown.name} ${place}`, hovermode: "closest",
  }), CONFIG);
}

function cursor() {
  const x = seconds(byId("time").valueAsNumber * SHARED.stride);
  return [{ type: "line", x0: x, x1: x, y0: 0, y1: 1, yref: "paper", line: { color: "black", width: 1, dash: "dot" } }];
}

function drawErrors() {
  const steps = shown.truth[0].length, x = range(0, steps).map(seconds), traces = [];
  const line = (name, colour, yaxis, values) => ({
    name, x, yaxis, mode: "lines", line: { color: colour, width: 1 }, showlegend: yaxis === "y", legendgroup: name,
    hovertemplate: `${name}: %{y:.2f} m<extra></extra>`, ...values,
  });
  const far = SHARED.horizons.at(-1);
  for (const [axis, yaxis] of [[ACROSS, "y"], [ALONG, "y2"]]) {
    traces.push(line("local sensor", GREY, yaxis, { y: shown.local[axis], mode: "markers", marker: { color: "#BBBBBB", size: 3 } }));
    for (const [predictor, number] of switchedOn()) traces.push(line(predictor.name, predictor.colour, yaxis, { y: shown[`next${number}`][axis] }));
  }
  for (const [predictor, number] of far > 1 ? switchedOn() : []) {
    const ahead = shown[`ahead${number}`], places = range(0, Math.ceil((steps - far) / SHARED.stride));
    const y = places.map((place) => Math.hypot(ahead.at(-2)[place], ahead.at(-1)[place]));
    if (ahead.length > 2) traces.push(line(predictor.name, predictor.colour, "y3", { x: places.map((place) => seconds(place * SHARED.stride)), y }));
  }
  const titles = [...NAMES.map((name) => `one step: ${name} (m)`), `${seconds(far)} s: error (m)`].slice(0, far > 1 ? 3 : 2);
  const axes = titles.map((text, i) => [`yaxis${i ? i + 1 : ""}`, { title: { text, font: { size: 12 } }, domain: [1 - (i + 0.9) / titles.length, 1 - i / titles.length] }]);
  Plotly.react("errors", traces, layout(90 + 160 * titles.length, {
    ...Object.fromEntries(axes), xaxis: { title: { text: "time on the track (s)" }, anchor: far > 1 ? "y3" : "y2" },
    shapes: cursor(), hovermode: "x", uirevision: shown.name,
  }), CONFIG);
  byId("errors").removeAllListeners("plotly_click");
  byId("errors").on("plotly_click", ({ points: [point] }) => {
    byId("time").value = Math.round(point.x / SHARED.step / SHARED.stride);
    seek();
    rememberMoment();
    byId("time").scrollIntoView({ block: "start" });
  });
}

function listPredictors(track) {
  const table = byId("switches");
  table.replaceChildren();
  const header = ["predictor", ...SHARED.scored.flatMap((s) => [`RMSE here, ${s} s`, "all vehicles"])];
  const top = table.createTHead().insertRow();
  header.forEach((text, column) => Object.assign(top.appendChild(document.createElement("th")), { textContent: text, className: column ? "" : "text" }));
  const body = table.createTBody();
  SHARED.predictors.forEach((predictor, number) => {
    const row = body.insertRow(), label = Object.assign(row.insertCell(), { className: "text" }).appendChild(document.createElement("label"));
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: isOn(predictor) });
    box.style.accentColor = predictor.colour;
    box.onchange = () => {
      const ticked = SHARED.predictors.filter((other) => (other === predictor ? box.checked : isOn(other)));
      remember({ show: ticked.length ? ticked.map((other) => other.name) : "" });
      drawRoad();
      drawErrors();
    };
    label.title = predictor.about;
    label.append(box, ` ${predictor.name}`);
    for (const text of track.scores[number].flatMap((own, h) => [own, predictor.all[h]])) row.insertCell().textContent = text;
  });
}

async function showVehicle(name) {
  const track = TRACKS[name];
  shown = { ...(await unpacked(track)), name };
  shown.reach = reachOf(shown);
  byId("verdict").textContent = track.verdict;
  listPredictors(track);
  const last = shown.ahead0[0].length - 1, first = Math.min(last, Math.ceil(SHARED.warmup / SHARED.stride));
  Object.assign(byId("time"), { min: first, max: last, value: Math.round((2 * first + last) / 3) });
  const asked = track.worst[state.get("t")] ?? parseFloat(state.get("t"));
  if (Number.isFinite(asked)) byId("time").value = Math.round(asked / SHARED.step / SHARED.stride);
  if (state.has("t")) rememberMoment();
  drawRoad();
  drawErrors();
}

function seek() {
  drawRoad();
  Plotly.relayout("errors", { shapes: cursor() });
}

const rememberMoment = () => remember({ t: seconds(byId("time").valueAsNumber * SHARED.stride) });

function pause() {
  clearInterval(playing);
  [playing, byId("play").textContent] = [null, "Play"];
}

function advance() {
  const time = byId("time");
  time.stepUp();
  seek();
  rememberMoment();
  if (time.value === time.max) pause();
}

byId("play").onclick = () => {
  if (playing) return pause();
  if (byId("time").value === byId("time").max) byId("time").value = byId("time").min;
  [playing, byId("play").textContent] = [setInterval(advance, 1000 * SHARED.stride * SHARED.step), "Pause"];
};
byId("time").oninput = seek;
byId("time").onchange = rememberMoment;
