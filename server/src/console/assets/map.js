// Draws ranges over nodes: a row for each node, and the ranges across it in key order.
// When they outnumber the room, a column stands for several and shows their mix.

import { typed } from "./dom.js";
import { isDown } from "./overview.js";

const LABEL_WIDTH = 64;
const AXIS_HEIGHT = 20;
const NARROWEST_COLUMN = 6;
const ROLES = /** @type {const} */ (["lost", "short", "learner", "leader", "follower"]);

/** @typedef {(typeof ROLES)[number]} Role */

export const canvas = typed("map", HTMLCanvasElement);

/** @param {number} rangeCount */
function layout(rangeCount) {
  const room = Math.max(NARROWEST_COLUMN, canvas.clientWidth - LABEL_WIDTH);
  const perColumn = Math.max(1, Math.ceil(rangeCount / Math.floor(room / NARROWEST_COLUMN)));
  const columns = Math.ceil(rangeCount / perColumn);
  return { perColumn, columns, columnWidth: room / Math.max(1, columns) };
}

/**
 * The positions of the ranges under a pointer, from the first up to one past the last.
 * @param {MouseEvent} event
 * @param {number} rangeCount
 * @returns {[number, number] | undefined}
 */
export function pointedAt(event, rangeCount) {
  const { perColumn, columns, columnWidth } = layout(rangeCount);
  const column = Math.floor((event.offsetX - LABEL_WIDTH) / columnWidth);
  if (column < 0 || column >= columns) return undefined;
  return [column * perColumn, Math.min(rangeCount, (column + 1) * perColumn)];
}

/**
 * @param {KeyRange} range
 * @param {ClusterNode} node
 * @returns {Role | undefined}
 */
function roleOf(range, node) {
  if (range.learners.includes(node.id)) return "learner";
  if (!range.voters.includes(node.id)) return undefined;
  if (isDown(node) || range.state === "unavailable") return "lost";
  if (range.leader === node.id) return "leader";
  return range.state === "ok" ? "follower" : "short";
}

/**
 * @param {KeyRange[]} ranges
 * @param {ClusterNode[]} nodes
 */
export function drawMap(ranges, nodes) {
  const pen = canvas.getContext("2d");
  if (!pen) return;
  const rowHeight = nodes.length > 12 ? 15 : 26;
  const height = nodes.length * rowHeight + AXIS_HEIGHT;
  canvas.style.height = `${height}px`;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const style = getComputedStyle(canvas);
  const colours = new Map(
    [...ROLES, "track", "quiet"].map((name) => [name, style.getPropertyValue(`--${name}`)]),
  );
  /** @param {string} name */
  const dip = (name) => Object.assign(pen, { fillStyle: colours.get(name) });
  pen.font = `12px ${style.fontFamily}`;
  pen.textBaseline = "middle";

  const { perColumn, columns, columnWidth } = layout(ranges.length);
  const [width, full] = [columnWidth - (columnWidth > 12 ? 2 : 1), rowHeight - 3];
  nodes.forEach((node, row) => {
    dip(isDown(node) ? "lost" : "quiet").fillText(`Node ${node.id}`, 0, row * rowHeight + full / 2);
    for (let column = 0; column < columns; column++) {
      const roles = ranges
        .slice(column * perColumn, (column + 1) * perColumn)
        .map((range) => roleOf(range, node));
      const left = LABEL_WIDTH + column * columnWidth;
      dip("track").fillRect(left, row * rowHeight, width, full);
      let filled = 0;
      for (const role of ROLES) {
        const share = roles.filter((held) => held === role).length / roles.length;
        // One ailing range among a hundred must still show.
        const part = Math.min(full - filled, share && Math.max(2, share * full));
        filled += part;
        dip(role).fillRect(left, row * rowHeight + full - filled, width, part);
      }
    }
  });

  let freeFrom = 0;
  ranges.forEach(({ table }, position) => {
    if (table === ranges[position - 1]?.table) return;
    const { width } = pen.measureText(table);
    const left = Math.max(freeFrom, LABEL_WIDTH + Math.floor(position / perColumn) * columnWidth);
    dip("quiet").fillText(table, Math.min(left, canvas.clientWidth - width), height - AXIS_HEIGHT / 2);
    freeFrom = left + width + 10;
  });
}
