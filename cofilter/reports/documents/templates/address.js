// The address holds the view's whole state, so that Back, Forward and a link to someone all work.
const byId = (id) => document.getElementById(id);
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]] };
// On a touch screen a swipe scrolls the page, and the plot's buttons zoom.
const DRAG = matchMedia("(pointer: coarse)").matches ? false : "zoom";
const views = [];
let state = new URLSearchParams(location.hash.slice(1));

// A null removes a key. Only a new page gets its own entry in the browser's history.
function remember(changes, isNewPage = false) {
  for (const [key, values] of Object.entries(changes)) {
    state.delete(key);
    for (const value of [values ?? []].flat()) state.append(key, value);
  }
  try {
    history[isNewPage ? "pushState" : "replaceState"](null, "", `#${state}`);
  } catch {
    // A sandboxed frame has no address of its own.
  }
}

function go(changes, isNewPage = false) {
  remember(changes, isNewPage);
  for (const view of views) view();
}

onhashchange = () => {
  state = new URLSearchParams(location.hash.slice(1));
  for (const view of views) view();
};
