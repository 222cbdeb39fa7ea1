// Figures as people read them.

const WHOLE = new Intl.NumberFormat("en");
const ROUGH = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { month: "short", day: "numeric" });
const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/** @param {number} value */
export function count(value) {
  return WHOLE.format(value);
}

/**
 * @param {number} value
 * @param {string} noun
 */
export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} perSecond */
export function rate(perSecond) {
  return COMPACT.format(perSecond);
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length - 1);
  return `${ROUGH.format(bytes / 1024 ** power)} ${UNITS[power]}`;
}

/** @param {number | null | undefined} seconds */
export function latency(seconds) {
  if (seconds === null || seconds === undefined) return "–";
  if (seconds >= 1) return `${ROUGH.format(seconds)} s`;
  return seconds >= 1e-3 ? `${ROUGH.format(seconds * 1e3)} ms` : `${ROUGH.format(seconds * 1e6)} µs`;
}

/** @param {number} at */
export function clock(at) {
  return CLOCK.format(at);
}

/**
 * The time of day, or the date once that would mislead.
 * @param {number} at
 * @param {number} now
 */
export function when(at, now) {
  return now - at < 20 * 3600e3 ? clock(at) : DAY.format(at);
}
