// Chooses the ranges that the map and the list show. The list has one page in the document at a time.

import { badge, byId, cell, element, fill, literal, typed } from "./dom.js";
import { count, counted, size } from "./format.js";
import { canvas, drawMap, pointedAt } from "./map.js";
import { isMember } from "./overview.js";

const PAGE = 20;
/** A click on the map keeps this share of it, but no fewer ranges than a page. */
const ZOOM = 1 / 12;
const TONES = /** @type {const} */ ({ ok: "good", "under-replicated": "warning", unavailable: "bad" });

const search = typed("search", HTMLInputElement);
const ailing = typed("ailing", HTMLInputElement);
const list = typed("list", HTMLDetailsElement);
const [previous, next] = [typed("previous", HTMLButtonElement), typed("next", HTMLButtonElement)];

/** @type {KeyRange[]} */
let all = [];
/** @type {KeyRange[]} */
let shown = [];
/** @type {ClusterNode[]} */
let nodes = [];
/** @type {[number, number] | undefined} Positions among the ranges that match. */
let zoom;
let page = 0;

/** @param {KeyRange[]} ranges */
export function showRanges(ranges) {
  all = ranges;
  render();
}

/** @param {ClusterNode[]} latest */
export function showNodesOfRanges(latest) {
  nodes = latest.filter(isMember);
  drawMap(shown, nodes);
}

/** @param {KeyRange} range */
function matches({ id, start, end, state }) {
  const text = search.value;
  return (
    (!ailing.checked || state !== "ok") && (String(id) === text || start.includes(text) || end.includes(text))
  );
}

function render() {
  shown = all.filter(matches).slice(...(zoom ?? []));
  page = Math.max(0, Math.min(page, Math.ceil(shown.length / PAGE) - 1));
  drawMap(shown, nodes);
  fill(byId("ranges"), shown.slice(page * PAGE, (page + 1) * PAGE).map(rangeRow));
  const part = shown.length < all.length ? `${count(shown.length)} of ` : "";
  byId("list-title").textContent = `List of ${part}${counted(all.length, "range")}`;
  byId("unzoom").hidden = !zoom;
  previous.disabled = page === 0;
  next.disabled = (page + 1) * PAGE >= shown.length;
}

/**
 * @param {string} key
 * @param {string} unbounded
 */
function bound(key, unbounded) {
  return key ? literal(key) : element("i", "quiet", unbounded);
}

/** @param {KeyRange} range */
function members({ voters, learners }) {
  return voters.join(", ") + (learners.length ? `, copying to ${learners.join(", ")}` : "");
}

/** @param {KeyRange} range */
function rangeRow(range) {
  return element(
    "tr",
    "",
    cell(String(range.id)),
    cell(range.table),
    cell(bound(range.start, "start")),
    cell(bound(range.end, "end")),
    cell(String(range.leader || "–")),
    cell(members(range)),
    cell(size(range.bytes), "number"),
    cell(badge(range.state, TONES[range.state])),
  );
}

/** @param {KeyRange[]} ranges */
function describe(ranges) {
  const [first, last] = [ranges[0], ranges.at(-1)];
  if (!first || !last) return ["In key order. Point at a range to see its bounds, and click to zoom in."];
  const name = first === last ? `Range ${first.id} of ${first.table}` : counted(ranges.length, "range");
  const bytes = size(ranges.reduce((total, range) => total + range.bytes, 0));
  const where = first === last ? `, on nodes ${members(first)}` : "";
  return [`${name}, ${bytes}${where}: from `, bound(first.start, "start"), " to ", bound(last.end, "end")];
}

/** @param {[number, number] | undefined} positions */
function pointAt(positions) {
  byId("pointed").replaceChildren(...describe(positions ? shown.slice(...positions) : []));
}

/** @param {[number, number] | undefined} positions */
function zoomTo(positions) {
  [zoom, page] = [positions, 0];
  render();
}

canvas.addEventListener("pointermove", (event) => pointAt(pointedAt(event, shown.length)));
canvas.addEventListener("pointerleave", () => pointAt(undefined));
canvas.addEventListener("click", (event) => {
  const [position] = pointedAt(event, shown.length) ?? [];
  if (position === undefined) return;
  list.open = true;
  if (shown.length <= PAGE) return;
  const width = Math.max(PAGE, Math.round(shown.length * ZOOM));
  const from = (zoom?.[0] ?? 0) + Math.max(0, Math.min(position - (width >> 1), shown.length - width));
  zoomTo([from, from + width]);
});
byId("unzoom").addEventListener("click", () => zoomTo(undefined));
for (const filter of [search, ailing]) {
  filter.addEventListener("input", () => {
    list.open = true;
    zoomTo(undefined);
  });
}
for (const button of [previous, next]) {
  button.addEventListener("click", () => {
    page += button === next ? 1 : -1;
    render();
  });
}
new ResizeObserver(() => drawMap(shown, nodes)).observe(byId("pointed"));
pointAt(undefined);
