// Only one page of rows is in the document, so that thousands of vehicles stay quick.
const PAGE = 50;
const { header, rows, files } = JSON.parse(byId("listing").textContent);
const table = byId("vehicles");
const collator = new Intl.Collator("en", { numeric: true });
const digits = header.map((name) => (name.endsWith("(m)") ? 3 : name.endsWith("(%)") ? 1 : 0));
let first = 0;

function draw() {
  const wanted = byId("search").value.trim().toLowerCase();
  const found = rows.filter((row) => row[0].toLowerCase().includes(wanted));
  const last = Math.min(first + PAGE, found.length);
  table.tBodies[0].replaceChildren();
  for (const row of found.slice(first, last)) {
    const line = table.tBodies[0].insertRow();
    row.forEach((value, column) => {
      const cell = line.insertCell();
      cell.textContent = typeof value === "number" ? value.toFixed(digits[column]) : value;
      if (column === 0) cell.className = "text";
    });
    const [name] = row, isFile = Object.hasOwn(files, name);
    const link = Object.assign(document.createElement(isFile ? "a" : "button"), { className: "link", textContent: name });
    if (isFile) link.href = `vehicles/${files[name]}`;
    line.cells[0].replaceChildren(link);
    line.onclick = (event) => (isFile ? event.target === link || link.click() : openVehicle(name));
  }
  byId("position").textContent = found.length ? `${first + 1} to ${last} of ${found.length}` : "No match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = last === found.length;
}

function openVehicle(name) {
  const isHere = Object.hasOwn(TRACKS, name), code = document.querySelector("#elsewhere code");
  byId("name").textContent = isHere ? TRACKS[name].title : name;
  code.textContent = `${code.dataset.command} --vehicle '${name.replaceAll("'", "'\\''")}'`;
  [byId("viewer").hidden, byId("elsewhere").hidden] = [!isHere, isHere];
  byId("sheet").showModal();
  byId("sheet").scrollTop = 0;
  if (isHere) showVehicle(name);
}

function show(from) {
  first = from;
  draw();
}

header.forEach((name, column) => {
  const cell = table.tHead.rows[0].appendChild(document.createElement("th"));
  cell.appendChild(document.createElement("button")).textContent = name;
  if (column === 0) cell.className = "text";
  cell.onclick = () => {
    const sign = cell.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of cell.parentNode.children) other.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = typeof rows[0][column] === "string" ? collator.compare : (a, b) => a - b;
    rows.sort((a, b) => sign * compare(a[column], b[column]));
    show(0);
  };
});
for (const button of document.querySelectorAll("[data-track]")) button.onclick = () => openVehicle(button.dataset.track);
byId("close").onclick = () => byId("sheet").close();
byId("sheet").onclose = pause;
byId("search").oninput = () => show(0);
byId("previous").onclick = () => show(first - PAGE);
byId("next").onclick = () => show(first + PAGE);
draw();
if (Object.hasOwn(TRACKS, ASKED.get("vehicle"))) openVehicle(ASKED.get("vehicle"));
