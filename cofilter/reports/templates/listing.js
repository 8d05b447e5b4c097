// Only one page of rows is in the document, so that thousands of vehicles stay quick.
const PAGE = 50;
const byId = (id) => document.getElementById(id);
const { header, rows } = JSON.parse(byId("listing").textContent);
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
  }
  byId("position").textContent = found.length ? `${first + 1} to ${last} of ${found.length}` : "No match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = last === found.length;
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
byId("search").oninput = () => show(0);
byId("previous").onclick = () => show(first - PAGE);
byId("next").onclick = () => show(first + PAGE);
draw();
