import { html, show } from './elements.js';
import { count, quiet } from './words.js';

/** @import { RequestTotals } from '../metrics.js' */

const WINDOW_MS = 10_000;
/** @type {Record<string, string>} */
const PORTS = { native: 'Store', http: 'HTTP', resp: 'Redis', s3: 'S3' };

/** @type {{ at: number, totals: RequestTotals[] }[]} */
let samples = [];

/** @param {number} perSecond */
const rate = (perSecond) => (perSecond > 0 && perSecond < 10 ? perSecond.toFixed(1) : count(Math.round(perSecond)));
/** @param {number} seconds */
const duration = (seconds) => (seconds < 1 ? `${seconds * 1000} ms` : `${seconds} s`);
/** @param {RequestTotals[]} totals */
const sumOf = (totals) => totals.reduce((sum, one) => sum + one.count, 0);

/**
 * The node counts in buckets, so all that is known is a bound.
 * @param {number} quantile
 * @param {RequestTotals} now
 * @param {RequestTotals | undefined} before
 */
function latency(quantile, now, before) {
  const requests = now.count - (before?.count ?? 0);
  if (requests === 0) return '–';
  const bucket = now.buckets.find(([, within], at) => within - (before?.buckets[at]?.[1] ?? 0) >= quantile * requests);
  return bucket ? `≤ ${duration(bucket[0])}` : `> ${duration(now.buckets.at(-1)?.[0] ?? 0)}`;
}

/** @param {RequestTotals[]} totals */
export function showRequests(totals) {
  const at = performance.now();
  const previous = samples.at(-1);
  // A node that has restarted counts from zero again.
  if (previous && sumOf(totals) < sumOf(previous.totals)) samples = [];
  // The previous sample stays in any case, since a tab in the background refreshes rarely.
  samples = samples.filter((sample) => sample === previous || at - sample.at <= WINDOW_MS);
  const [first] = samples;
  samples.push({ at, totals });
  if (!first || totals.length === 0) {
    return show('requests', html('tr', {}, html('td', { colspan: 5 }, quiet(first ? 'None yet.' : 'Measuring…'))));
  }
  const seconds = (at - first.at) / 1000;
  /** @param {RequestTotals} now */
  const row = (now) => {
    const before = first.totals.find(({ api }) => api === now.api);
    const errors = now.errors - (before?.errors ?? 0);
    return html(
      'tr',
      {},
      html('td', {}, PORTS[now.api] ?? now.api),
      html('td', { class: 'number' }, rate((now.count - (before?.count ?? 0)) / seconds)),
      html('td', { class: errors > 0 ? 'number failed' : 'number' }, rate(errors / seconds)),
      ...[0.5, 0.99].map((quantile) => html('td', { class: 'number' }, latency(quantile, now, before))),
    );
  };
  show('requests', ...totals.map(row));
}
