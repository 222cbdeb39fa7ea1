// Throughput and latency over time. The legend shows the moment pointed at, or else the latest.

import { byId, element, fill, shape } from "./dom.js";
import { clock, latency, rate } from "./format.js";

/**
 * @typedef {{ name: string, style: string, read: (moment: Moment) => number | null }} Series
 * @typedef {{ ticks: number[], share: (value: number) => number }} Scale
 * @typedef {object} Chart
 * @property {string} id
 * @property {Series[]} series
 * @property {(values: number[]) => Scale} scale
 * @property {(value: number) => string} format
 * @property {number} [pointer] Where the pointer is, in pixels from the left.
 */

const MARGIN = { left: 52, right: 4, top: 8, bottom: 20 };
const SHORTEST_SPAN_MS = 60e3;
const TIME_STEPS_MS = [15e3, 30e3, 60e3, 120e3, 300e3];

/** @type {Chart[]} */
const CHARTS = [
  {
    id: "throughput",
    scale: linear,
    format: rate,
    series: [
      { name: "Reads", style: "reads", read: (moment) => moment.reads.rate },
      { name: "Writes", style: "writes", read: (moment) => moment.writes.rate },
      { name: "Refused", style: "lost faint", read: (moment) => moment.reads.failed + moment.writes.failed },
    ],
  },
  {
    id: "latency",
    scale: logarithmic,
    format: latency,
    series: [
      { name: "Read p50", style: "reads faint", read: (moment) => moment.reads.p50 },
      { name: "p99", style: "reads", read: (moment) => moment.reads.p99 },
      { name: "Write p50", style: "writes faint", read: (moment) => moment.writes.p50 },
      { name: "p99", style: "writes", read: (moment) => moment.writes.p99 },
    ],
  },
];

/** @type {Overview | undefined} */
let latest;

for (const chart of CHARTS) {
  const box = byId(chart.id);
  /** @param {number | undefined} pointer */
  const point = (pointer) => draw(Object.assign(chart, { pointer }));
  box.addEventListener("pointermove", (event) => point(event.clientX - box.getBoundingClientRect().left));
  box.addEventListener("pointerleave", () => point(undefined));
  new ResizeObserver(() => draw(chart)).observe(box);
}

/** @param {Overview} overview */
export function showCharts(overview) {
  latest = overview;
  CHARTS.forEach(draw);
}

/**
 * @param {number[]} values
 * @returns {Scale}
 */
function linear(values) {
  const most = Math.max(4, ...values);
  const power = 10 ** Math.floor(Math.log10(most / 4));
  const step = power * ([1, 2, 5].find((factor) => 4 * factor * power >= most) ?? 10);
  const steps = Math.ceil(most / step);
  return { ticks: sequence(steps + 1).map((tick) => tick * step), share: (value) => value / (steps * step) };
}

/**
 * Reads and writes differ by orders of magnitude.
 * @param {number[]} values
 * @returns {Scale}
 */
function logarithmic(values) {
  const powers = values.length ? values.map((value) => Math.log10(Math.max(value, 1e-6))) : [-4, -2];
  const low = Math.floor(Math.min(...powers));
  const steps = Math.max(1, Math.ceil(Math.max(...powers)) - low);
  return {
    ticks: sequence(steps + 1).map((tick) => Number(`1e${low + tick}`)),
    share: (value) => Math.max(0, Math.log10(value) - low) / steps,
  };
}

/** @param {number} length */
function sequence(length) {
  return [...Array(length).keys()];
}

/** @param {Chart} chart */
function draw({ id, series, scale, format, pointer }) {
  if (!latest) return;
  const { history, period, now } = latest;
  const { clientWidth: width, clientHeight: height } = byId(id);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const end = history.at(-1)?.at ?? now;
  const span = Math.max(SHORTEST_SPAN_MS, end - (history[0]?.at ?? end));
  const { ticks, share } = scale(
    series.flatMap(({ read }) => history.flatMap((moment) => read(moment) ?? [])),
  );
  /** @param {number} at */
  const x = (at) => right - ((end - at) / span) * (right - MARGIN.left);
  /** @param {number} value */
  const y = (value) => bottom - share(value) * (bottom - MARGIN.top);

  const grid = ticks.flatMap((tick) => [
    shape("path", { class: "grid", d: `M${MARGIN.left},${y(tick)}H${right}` }),
    shape("text", { x: MARGIN.left - 8, y: y(tick) + 4, "text-anchor": "end" }, format(tick)),
  ]);
  const step = TIME_STEPS_MS.find((step) => (step / span) * width >= 90) ?? span;
  const times = sequence(Math.ceil(span / step))
    .map((back) => end - (end % step) - back * step)
    .filter((at) => x(at) > MARGIN.left && x(at) < right - 26)
    .map((at) => shape("text", { x: x(at), y: height - 3, "text-anchor": "middle" }, clock(at)));
  const lines = series.map(({ style, read }) => {
    let drawnUntil = 0;
    const strokes = history.map((moment) => {
      const value = read(moment);
      if (value === null) return "";
      // A gap stays a gap, and a lone moment shows as a dot.
      const verb = moment.at - drawnUntil > period ? "M" : "L";
      drawnUntil = moment.at;
      return `${verb}${x(moment.at).toFixed(1)},${y(value).toFixed(1)}h0`;
    });
    return shape("path", { class: `line ${style}`, d: strokes.join("") });
  });

  const pointed =
    pointer === undefined ? undefined : history.find((moment) => x(moment.at + period / 2) >= pointer);
  const cursor = pointed
    ? [shape("path", { class: "cursor", d: `M${x(pointed.at)},${MARGIN.top}V${bottom}` })]
    : [];
  byId(id).replaceChildren(shape("svg", { width, height }, ...grid, ...times, ...lines.reverse(), ...cursor));
  const shown = pointed ?? history.at(-1);
  const keys = series.map(({ name, style, read }) => {
    const value = shown ? read(shown) : null;
    return element(
      "span",
      `key ${style}`,
      `${name} `,
      element("b", "", value === null ? "–" : format(value)),
    );
  });
  fill(byId(`${id}-legend`), pointed ? [element("span", "", clock(pointed.at)), ...keys] : keys);
}
