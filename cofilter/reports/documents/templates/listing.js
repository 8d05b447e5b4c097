// Only one page of rows is in the document, so that thousands of vehicles stay quick.
const PAGE = 50;
const { header, rows, files } = JSON.parse(byId("listing").textContent);
const table = byId("vehicles");
const collator = new Intl.Collator("en", { numeric: true });
const digits = header.map((name) => (name.endsWith("(m)") ? 3 : name.endsWith("(%)") ? 1 : 0));
const firstRow = () => Math.max(0, +state.get("from") || 0);

// A number is a vehicle's id. It would also match the recording and the frame in a track's name.
function matching(wanted) {
  return rows.filter(([track, vehicle]) => (/^\d+$/.test(wanted) ? String(vehicle).match(/\d+/g)?.some((n) => n.startsWith(wanted)) : track.toLowerCase().includes(wanted)));
}

function drawListing() {
  byId("search").value = state.get("search") ?? "";
  const found = matching(byId("search").value.trim().toLowerCase());
  const by = header.indexOf(state.get("sort")), sign = state.has("down") ? -1 : 1;
  const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
  if (by >= 0) found.sort((a, b) => (a[by] === null) - (b[by] === null) || sign * compare(a[by], b[by]));
  [...table.tHead.rows[0].cells].forEach((cell, column) => cell.setAttribute("aria-sort", column !== by ? "none" : sign > 0 ? "ascending" : "descending"));
  const first = Math.min(firstRow(), found.length), last = Math.min(first + PAGE, found.length);
  table.tBodies[0].replaceChildren();
  for (const row of found.slice(first, last)) {
    const line = table.tBodies[0].insertRow();
    row.forEach((value, column) => {
      const cell = line.insertCell();
      cell.textContent = typeof value === "number" ? value.toFixed(digits[column]) : value;
      cell.dataset.label = header[column];
      if (column === 0) cell.className = "text";
    });
    const [name] = row, isFile = Object.hasOwn(files, name);
    const link = Object.assign(document.createElement(isFile ? "a" : "button"), { className: "link", textContent: name });
    if (!isFile && !Object.hasOwn(TRACKS, name)) Object.assign(line, { className: "absent", title: "Not in this file" });
    if (isFile) link.href = `vehicles/${files[name]}`;
    line.cells[0].replaceChildren(link);
    line.onclick = ({ target }) => {
      const label = target.dataset.label ?? "";
      if (isFile) return target === link || link.click();
      openVehicle(name, label.endsWith("ahead (m)") ? "worst" : label.endsWith("(m)") ? "worst-step" : null);
    };
  }
  byId("position").textContent = found.length ? `${first + 1} to ${last} of ${found.length}` : "No match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = last === found.length;
}

const openVehicle = (vehicle, t = null) => go({ vehicle, t, other: null }, true);

function drawSheet() {
  const name = state.get("vehicle"), isHere = Object.hasOwn(TRACKS, name), code = document.querySelector("#elsewhere code");
  pause();
  if (name === null) return byId("sheet").close();
  byId("name").textContent = isHere ? TRACKS[name].title : name;
  code.textContent = `${code.dataset.command} --vehicle '${name.replaceAll("'", "'\\''")}'`;
  [byId("viewer").hidden, byId("elsewhere").hidden] = [!isHere, isHere];
  if (!byId("sheet").open) {
    byId("sheet").showModal();
    byId("sheet").scrollTop = 0;
  }
  if (isHere) showVehicle(name);
}

// A line has a point for about each second, and is drawn once in each panel.
function momentOn(line, { clientX, clientY }) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(line.getScreenCTM().inverse());
  const near = line.getAttribute("d").split("M").slice(1).flatMap((part) =>
    part.split(" ").map((point, n) => [Math.hypot(point.split(",")[0] - x, point.split(",")[1] - y), n]));
  return +line.dataset.start + near.sort((a, b) => a[0] - b[0])[0][1] * seconds(Math.max(1, Math.round(1 / SHARED.step)));
}

header.forEach((name, column) => {
  const cell = table.tHead.rows[0].appendChild(document.createElement("th"));
  cell.appendChild(document.createElement("button")).textContent = name;
  if (column === 0) cell.className = "text";
  cell.onclick = () => go({ sort: name, down: cell.getAttribute("aria-sort") === "ascending" ? 1 : null, from: null });
});
for (const part of document.querySelectorAll("[data-track]")) {
  part.onclick = (event) => openVehicle(part.dataset.track, part.dataset.start ? momentOn(part, event) : null);
}
byId("close").onclick = byId("sheet").oncancel = closeSheet;
for (const link of document.querySelectorAll("[data-section]")) {
  link.onclick = () => [...document.querySelectorAll("h2")].find((heading) => heading.textContent === link.dataset.section).scrollIntoView();
}
byId("search").oninput = () => go({ search: byId("search").value || null, from: null });
byId("previous").onclick = () => go({ from: firstRow() - PAGE || null });
byId("next").onclick = () => go({ from: firstRow() + PAGE });
views.push(drawListing, drawSheet);
for (const view of views) view();
