// The address holds the view's whole state, so that Back, Forward and a link to someone all work.
const byId = (id) => document.getElementById(id);
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]] };
// On a touch screen a swipe scrolls the page, and the plot's buttons zoom.
const DRAG = matchMedia("(pointer: coarse)").matches ? false : "zoom";
// Below the plot, where the toolbar does not cover it.
const LEGEND = { orientation: "h", yref: "container", y: 0, yanchor: "bottom", font: { size: 11 } };
const views = [];
let state = new URLSearchParams(location.hash.slice(1)), address = location.hash;
// Back changes the address before it says so. A timer that fires in between must not overwrite it.
const hasMoved = () => location.hash !== address;

// A null removes a key. Only a new page gets its own entry in the browser's history.
function remember(changes, isNewPage = false) {
  if (hasMoved()) return follow();
  for (const [key, values] of Object.entries(changes)) {
    state.delete(key);
    for (const value of [values ?? []].flat()) state.append(key, value);
  }
  try {
    history[isNewPage ? "pushState" : "replaceState"](isNewPage ? "opened" : history.state, "", `#${state}`);
    address = location.hash;
  } catch {
    // A sandboxed frame has no address of its own.
  }
}

function go(changes, isNewPage = false) {
  remember(changes, isNewPage);
  for (const view of views) view();
}

function follow() {
  if (!hasMoved()) return;
  [state, address] = [new URLSearchParams(location.hash.slice(1)), location.hash];
  for (const view of views) view();
}

// Closing takes back the entry that opening made, so Back does not open the vehicle again.
function closeSheet(event) {
  event?.preventDefault();
  if (history.state === "opened") return history.back();
  go({ vehicle: null, other: null, t: null });
}

onpopstate = onhashchange = follow;
for (const link of document.querySelectorAll('a[href^="#vehicle="]')) {
  link.onclick = (event) => {
    event.preventDefault();
    go({ other: null, t: null, ...Object.fromEntries(new URLSearchParams(link.hash.slice(1))) }, true);
  };
}
