// The cluster's health, its headline figures and its nodes.

import { badge, byId, cell, element, fill, literal } from "./dom.js";
import { count, counted, latency, rate, size } from "./format.js";

/** @type {Overview | undefined} */
let latest;

/** @param {ClusterNode} node */
export function isDown(node) {
  return node.state === "down" || node.state === "dead";
}

/** @param {ClusterNode} node */
export function isMember(node) {
  return node.state !== "decommissioned";
}

/** @param {Overview} overview */
export function showOverview(overview) {
  latest = overview;
  byId("source").textContent =
    `Cluster ${overview.cluster}, as node ${overview.node} sees it · version ${overview.version}`;
  fill(byId("tiles"), tiles(overview));
  fill(byId("nodes"), overview.nodes.filter(isMember).map(nodeRow));
}

/**
 * Old figures stay on the page while there are no new ones, but must not pass for current.
 * @param {string | undefined} failure
 */
export function showFailure(failure) {
  document.body.classList.toggle("stale", failure !== undefined);
  if (failure !== undefined) showHealth("No answer", "bad", [`No news from this node: ${failure}`]);
  else if (latest?.healthy) showHealth("Healthy", "good", latest.remarks);
  else if (latest?.unavailable) showHealth("Partly unavailable", "bad", latest.remarks);
  else if (latest) showHealth("Degraded", "warning", latest.remarks);
}

/**
 * @param {string} verdict
 * @param {string} tone
 * @param {string[]} remarks
 */
function showHealth(verdict, tone, remarks) {
  Object.assign(byId("health"), { textContent: verdict, className: `badge ${tone}` });
  document.title = `${verdict} · Flotilla`;
  fill(
    byId("remarks"),
    remarks.map((remark) => element("li", tone, remark)),
  );
}

/** @param {Overview} overview */
function tiles({ nodes, ranges, unavailable, underReplicated, moves, transfers, history }) {
  const members = nodes.filter(isMember);
  const down = members.filter(isDown).length;
  const zones = new Set(members.map((node) => node.zone).filter(Boolean)).size;
  const replicas = sum(nodes.map((node) => node.replicas));
  const ailing = unavailable
    ? `${count(unavailable)} unavailable`
    : underReplicated && `${count(underReplicated)} with too few voters`;
  const now = history.at(-1);
  return [
    tile(
      "Nodes up",
      `${members.length - down} of ${members.length}`,
      zones ? `in ${counted(zones, "zone")}` : "no zones",
    ),
    tile("Ranges", count(ranges), ailing || "all fully replicated"),
    tile("Data", size(sum(nodes.map((node) => node.bytes))), `in ${counted(replicas, "replica")}`),
    tile("Reads", `${rate(now?.reads.rate ?? 0)}/s`, `p99 ${latency(now?.reads.p99)}`),
    tile("Writes", `${rate(now?.writes.rate ?? 0)}/s`, `p99 ${latency(now?.writes.p99)}`),
    tile("Moves", count(moves), `${count(transfers.filter((transfer) => transfer.rate > 0).length)} copying`),
  ];
}

/** @param {number[]} values */
function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}

/**
 * @param {string} name
 * @param {string} value
 * @param {string} note
 */
function tile(name, value, note) {
  return element(
    "div",
    "",
    element("dt", "", name),
    element("dd", "figure", value),
    element("dd", "quiet", note),
  );
}

/** @param {ClusterNode} node */
function nodeRow(node) {
  const tone = isDown(node) ? "bad" : node.state === "up" ? "good" : "warning";
  const state = node.disk === "ok" ? badge(node.state, tone) : badge(`disk ${node.disk}`, "bad");
  return element(
    "tr",
    "",
    cell(String(node.id)),
    cell(literal(node.address)),
    cell(literal(node.zone || "–")),
    cell(state),
    cell(count(node.replicas), "number"),
    cell(count(node.leaders), "number"),
    cell(size(node.bytes), "number"),
  );
}
