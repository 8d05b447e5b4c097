// Draws one vehicle from the arrays that vehicles.py packed. Users' text never reaches Plotly.
const SHARED = JSON.parse(byId("shared").textContent);
const TRACKS = JSON.parse(byId("tracks").textContent);
const [ACROSS, ALONG, GREY, LEADER] = [0, 1, "#999999", "#E69F00"];
// A straight road is drawn from left to right. Any other is drawn as a map.
const [RIGHT, UP] = SHARED.turns ? [0, 1] : [ALONG, ACROSS];
const NAMES = SHARED.turns ? ["x", "y"] : ["across", "along"];
let shown = null, other = null, playing = null;

async function unpacked(track) {
  const packed = Uint8Array.from(atob(track.data), (character) => character.charCodeAt(0));
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 4;
  let at = 0;
  function next(unit) {
    const word = bytes[at] | (bytes[at + count] << 8) | (bytes[at + 2 * count] << 16) | (bytes[at + 3 * count] << 24);
    at += 1;
    return word === -1 ? NaN : ((word >>> 1) ^ -(word & 1)) * unit;
  }
  const arrays = {};
  for (const [name, rows, columns, unit] of track.shapes) {
    arrays[name] = Array.from({ length: rows }, () => Array.from({ length: columns }, () => next(unit)));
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
  return { height, legend: LEGEND, dragmode: DRAG, margin: { l: 52, r: 8, t: 28, b: 42 }, font: { family: "system-ui, sans-serif" }, ...more };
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

// On a straight road each track has its own axes, and `toMap` takes those to the file's.
const applied = ([[a, b], [c, d]], [x, y]) => [a * x + b * y, c * x + d * y];
const fromMap = (place) => applied([0, 1].map((i) => TRACKS[shown.name].toMap.map((row) => row[i])), place);

function roadsOf({ site }) {
  const [x, y] = SHARED.roads[site];
  return points("road", x.map((_, i) => fromMap([x[i], y[i]])), { marker: { color: "#DDDDDD", size: 3 }, hoverinfo: "skip", hovertemplate: null, showlegend: false });
}

// The second vehicle of a conflict, with the recommended predictor's forecast of it.
function otherTraces(now) {
  const track = TRACKS[other.name], k = now + Math.round((TRACKS[shown.name].begins - track.begins) / SHARED.step), last = other.truth[0].length - 1;
  if (k < 0 || k > last) return [];
  const at = (n, off = [0, 0]) => [...fromMap(applied(track.toMap, other.truth.map((axis, a) => axis[Math.min(n, last)] + off[a]))), "the other vehicle"];
  const place = Math.floor(k / SHARED.stride), ahead = other[`ahead${SHARED.focus}`], color = "#D55E00";
  const made = SHARED.horizons.slice(0, ahead.length / 2).map((n, h) => at(place * SHARED.stride + n, [ahead[2 * h][place], ahead[2 * h + 1][place]]));
  return [
    points("", range(Math.max(0, k - Math.round(3 / SHARED.step)), k + 1).map((n) => at(n)), { mode: "lines", line: { color, width: 1.5 }, showlegend: false }),
    points("the other vehicle", [at(k)], { marker: { color, size: 11, symbol: "square" } }),
    points("its forecast", made, { mode: "lines+markers", line: { color, dash: "dot" } }),
  ];
}

function drawWhole() {
  const now = byId("time").valueAsNumber * SHARED.stride, [x, y] = shown.truth;
  const axis = { showticklabels: false, showgrid: false, zeroline: false, fixedrange: true };
  Plotly.react("whole", [
    shown.roads, (shown.path ??= points("its whole path", x.map((v, k) => [v, y[k], `at ${seconds(k)} s`]), { mode: "lines", line: { color: "black", width: 1.5 } })),
    points("now", [[x[now], y[now], `at ${seconds(now)} s`]], { marker: { color: "black", size: 9, symbol: "square" } }),
  ], layout(SHARED.turns ? 300 : 120, {
    showlegend: false, margin: { l: 4, r: 4, t: 24, b: 4 }, title: { text: "Its whole path, on the road that the others drove", font: { size: 12 } },
    xaxis: axis, yaxis: { ...axis, scaleanchor: SHARED.turns && "x" },
  }), { ...CONFIG, displayModeBar: false });
}

// Branches that end too near each other for a label each share one, with their chances added.
function chances(ends) {
  const labels = [], near = shown.reach.map(([low, high]) => (high - low) / 16);
  for (const end of ends.sort((a, b) => b[2] - a[2])) {
    const shared = labels.find((label) => near.every((most, a) => Math.abs(label[a] - end[a]) < most));
    if (shared) shared[2] += end[2]; else labels.push(end);
  }
  const texts = labels.filter((label) => label[2] >= 0.05).map(([x, y, weight]) => [x, y, `  ${Math.round(100 * weight)}%`]);
  return points("", texts, { mode: "text", textposition: "middle right", textfont: { color: "black", size: 13 }, hovertemplate: null, hoverinfo: "skip", showlegend: false });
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
    ...(SHARED.turns ? [shown.roads] : []), ...(other ? otherTraces(now) : []),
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
    const ends = [];
    (byId("branches").value === predictor.name ? shown[`weights${number}`] : [])?.forEach((weights, mode) => {
      const aside = shown[`modes${number}`].slice(2 * made.length * mode), weight = weights[place];
      const path = made.map((centre, h) => [centre[0] + aside[2 * h][place], centre[1] + aside[2 * h + 1][place], `${centre[2]}, ${Math.round(100 * weight)}% likely`]);
      traces.push(points(`branches of ${predictor.name}`, path, {
        mode: "lines", line: { color: predictor.colour, width: 1 + 14 * weight }, opacity: Math.min(0.6, 3 * weight),
        legendgroup: `branches${number}`, showlegend: mode === 0,
      }));
      ends.push([...path.at(-1).slice(0, 2), weight]);
    });
    traces.push(points(predictor.name, made, { mode: "lines+markers", line: { color: predictor.colour } }));
    if (ends.length) traces.push(chances(ends));
  }
  // Across a straight road the view stands still.
  const view = shown.reach.map((ends, a) => ends.map((end) => end + truth[a][SHARED.turns || a === ALONG ? now : 0]));
  byId("now").textContent = `${seconds(now)} s`;
  byId("heard").textContent = SHARED.delay === null ? "" :
    `Of the last 3 s, ${heard.length} messages have arrived from the external sensor, and ${led.length} from the vehicle ahead (the leader).` +
    (others.length ? ` Reports of ${others.length} other vehicle${others.length > 1 ? "s" : ""} ahead are drawn.` : "");
  Plotly.react("road", traces, layout(innerWidth < 600 || SHARED.turns ? 540 : 400, {
    xaxis: { title: { text: SHARED.turns ? "x (m)" : "along the road (m)" }, range: view[RIGHT], zeroline: false, exponentformat: "none", automargin: true },
    yaxis: { title: { text: `${NAMES[UP]} (m)` }, range: view[UP], zeroline: false, exponentformat: "none", automargin: true, scaleanchor: SHARED.turns && "x" },
    uirevision: `${shown.name} ${place}`, hovermode: "closest",
  }), CONFIG);
  drawWhole();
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
      listBranches();
      drawRoad();
      drawErrors();
    };
    label.title = predictor.about;
    label.append(box, ` ${predictor.name}`);
    for (const text of track.scores[number].flatMap((own, h) => [own, predictor.all[h]])) row.insertCell().textContent = text;
  });
}

// What the error was that the vehicle was opened from, or the conflict.
function sayMoment(track) {
  const kind = state.get("t"), name = SHARED.predictors[SHARED.focus].name, step = Math.round(track.worst[kind] / SHARED.step);
  const [errors, at, steps] = kind === "worst" ? [shown[`ahead${SHARED.focus}`].slice(-2), step / SHARED.stride, SHARED.horizons[shown[`ahead${SHARED.focus}`].length / 2 - 1]] : [shown[`next${SHARED.focus}`], step + 1, 1];
  const worst = () => `This is ${name}'s largest error ${seconds(steps)} s ahead on this track: ${Math.hypot(errors[0][at], errors[1][at]).toFixed(2)} m, in the forecast made at ${track.worst[kind].toFixed(1)} s.`;
  const conflict = other ? `A conflict with ${TRACKS[other.name].title}.` : "The conflict's other vehicle is not in this file.";
  byId("moment").textContent = Object.hasOwn(track.worst, kind) ? worst() : state.has("other") ? conflict : "";
  byId("moment").hidden = !byId("moment").textContent;
}

function listBranches() {
  const able = SHARED.predictors.filter((predictor, number) => isOn(predictor) && shown[`weights${number}`]), chosen = byId("branches").value;
  byId("branches").replaceChildren(...able.map(({ name }) => new Option(name, name, false, name === chosen)));
  byId("branching").hidden = !able.length;
}

async function showVehicle(name) {
  const track = TRACKS[name], second = state.get("other");
  [shown, other] = await Promise.all([name, second].map(async (one) => (Object.hasOwn(TRACKS, one) ? { ...(await unpacked(TRACKS[one])), name: one } : null)));
  if (byId("sheet") && state.get("vehicle") !== name) return;
  [shown.reach, shown.roads] = [reachOf(shown), roadsOf(track)];
  byId("stage").className = SHARED.turns ? "" : "straight";
  sayMoment(track);
  listBranches();
  byId("verdict").textContent = track.verdict;
  listPredictors(track);
  const last = shown.ahead0[0].length - 1, first = Math.min(last, Math.ceil(SHARED.warmup / SHARED.stride));
  Object.assign(byId("time"), { min: first, max: last, value: Math.round((2 * first + last) / 3) });
  const asked = track.worst[state.get("t")] ?? parseFloat(state.get("t"));
  if (Number.isFinite(asked)) byId("time").value = Math.round(asked / SHARED.step / SHARED.stride);
  if (state.has("t")) rememberMoment();
  drawRoad();
  drawErrors();
  if (other && !playing) byId("play").click();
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
  if (hasMoved()) return follow();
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
byId("branches").onchange = drawRoad;
byId("time").oninput = seek;
byId("time").onchange = rememberMoment;
