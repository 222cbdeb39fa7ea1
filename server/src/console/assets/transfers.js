// Snapshots on their way from one node to another.

import { byId, element, fill } from "./dom.js";
import { count, size } from "./format.js";

/** @param {Overview} overview */
export function showTransfers({ transfers, transferCount }) {
  const isCut = transferCount > transfers.length;
  byId("transfer-count").textContent = isCut ? `${transfers.length} of ${count(transferCount)}` : "";
  const rows = transfers.map(transferRow);
  fill(byId("transfers"), rows.length ? rows : [element("li", "quiet", "No range is being copied.")]);
}

/** @param {Transfer} transfer */
function transferRow({ range, from, to, state, why, sent, total, rate }) {
  const bar = element("progress", state === "failed" ? "bad" : "");
  bar.value = total ? sent / total : 0;
  const progress = state === "sending" && total ? `${size(sent)} of ${size(total)} · ${size(rate)}/s` : state;
  return element(
    "li",
    "transfer",
    element(
      "span",
      "",
      element("b", "", `Range ${range}`),
      ` node ${from} → ${to} `,
      element("span", "quiet", why),
    ),
    element("span", "number", progress),
    bar,
  );
}
