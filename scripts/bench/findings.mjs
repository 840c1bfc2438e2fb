// A finding is one line of the results: { what, target, measured, met }. `met` is absent where nothing is judged.

const MB = 1e6;

/** Three significant digits: more would be noise. */
export function figure(number) {
  return Number.isFinite(number) ? number.toLocaleString('en-US', { maximumSignificantDigits: 3 }) : 'n/a';
}

export function median(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The median, with the lowest and the highest sample. */
export function spread(samples, unit = '') {
  const range = samples.length > 1 ? ` (${figure(Math.min(...samples))}–${figure(Math.max(...samples))})` : '';
  return `${figure(median(samples))}${unit}${range}`;
}

export function memoryText({ resident, anonymous }) {
  return Number.isFinite(resident) ? `${figure(resident / MB)} MB (${figure(anonymous / MB)} anonymous)` : 'n/a';
}

/** `samples` is one number, or several to be judged by their median. `unit` is '×', ' s' and the like. */
export function atLeast(what, samples, bound, unit) {
  return judge(what, [samples].flat(), unit, `≥ ${bound}${unit}`, (value) => value >= bound);
}

export function atMost(what, samples, bound, unit) {
  return judge(what, [samples].flat(), unit, `≤ ${bound}${unit}`, (value) => value <= bound);
}

/** Judged by all that was resident, which is the stricter of the two figures. */
export function memoryAtMost(what, peak, megabytes) {
  const finding = atMost(what, peak.resident / MB, megabytes, ' MB');
  return finding.met === undefined ? finding : { ...finding, measured: memoryText(peak) };
}

/** A figure that has no target. */
export function noted(what, measured) {
  return { what, target: '', measured };
}

function judge(what, samples, unit, target, meets) {
  if (!samples.every(Number.isFinite)) return { what, target, measured: 'not measured' };
  return { what, target, measured: spread(samples, unit), met: meets(median(samples)) };
}
