// What has happened lately, and why.

import { byId, element, fill } from "./dom.js";
import { when } from "./format.js";

const FILTERS = {
  // Slow requests come in floods, which would bury everything else.
  Changes: ["move", "split", "merge", "election", "node", "disk", "other"],
  Moves: ["move"],
  Splits: ["split"],
  Merges: ["merge"],
  Elections: ["election"],
  Nodes: ["node", "disk"],
  Slow: ["slow"],
};

/** @type {string[]} */
let kinds = FILTERS.Changes;
/** @type {Pick<Overview, "events" | "now">} */
let latest = { events: [], now: 0 };

const buttons = Object.entries(FILTERS).map(([name, chosen]) => {
  const button = element("button", "chip", name);
  button.ariaPressed = String(chosen === kinds);
  button.addEventListener("click", () => {
    kinds = chosen;
    for (const other of buttons) other.ariaPressed = String(other === button);
    showEvents(latest);
  });
  return button;
});
byId("kinds").append(...buttons);

/** @param {typeof latest} overview */
export function showEvents(overview) {
  latest = overview;
  const rows = overview.events.filter((event) => kinds.includes(event.kind)).map(eventRow);
  fill(byId("events"), rows.length ? rows : [element("li", "quiet", "Nothing so far.")]);
}

/** @param {ClusterEvent} event */
function eventRow({ at, node, kind, what, why, isTrouble }) {
  const row = element(
    "li",
    "event",
    element("time", "quiet", when(at, latest.now)),
    element("span", isTrouble ? "badge warning" : "badge", kind),
    element("div", "", element("div", "sentence", what), element("div", "quiet", why)),
  );
  row.title = `Reported by node ${node}`;
  return row;
}
