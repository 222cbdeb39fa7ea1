// Polls the node that served the page, for as long as the page is in view.

import { showCharts } from "./charts.js";
import { showEvents } from "./events.js";
import { showFailure, showOverview } from "./overview.js";
import { showNodesOfRanges, showRanges } from "./ranges.js";
import { showTransfers } from "./transfers.js";

const EVERY_MS = 2000;
const PATIENCE_MS = 15000;

/** The list of ranges is fetched less often as it grows: a millisecond later for each. */
let rangeCount = 0;
/** @type {Map<string, string>} */
const failures = new Map();

/**
 * @template T
 * @param {string} name
 * @param {(document: T) => void} show
 * @param {() => number} pause
 */
async function poll(name, show, pause) {
  for (;;) {
    try {
      const reply = await fetch(`console/${name}.json`, { signal: AbortSignal.timeout(PATIENCE_MS) });
      if (!reply.ok) throw new Error((await reply.text()) || `status ${reply.status}`);
      show(await reply.json());
      failures.delete(name);
    } catch (error) {
      failures.set(name, explain(error));
    }
    showFailure([...failures.values()][0]);
    await new Promise((resume) => setTimeout(resume, failures.has(name) ? EVERY_MS : pause()));
    // No frame comes while the page is hidden.
    await new Promise(requestAnimationFrame);
  }
}

/** @param {unknown} error */
function explain(error) {
  if (!(error instanceof Error)) return String(error);
  return error.name === "TimeoutError" ? `it has not answered for ${PATIENCE_MS / 1000} s` : error.message;
}

/** @param {Overview} overview */
function show(overview) {
  rangeCount = overview.ranges;
  showOverview(overview);
  showCharts(overview);
  showNodesOfRanges(overview.nodes);
  showTransfers(overview);
  showEvents(overview);
}

poll("overview", show, () => EVERY_MS);
poll("ranges", showRanges, () => Math.max(EVERY_MS, rangeCount));
