/* global document, location */
import { byId, html, show } from './elements.js';
import { showEvents, showLocation, showLost, showMembers, showMovement, showSummary } from './panels.js';
import { showRing } from './ring.js';

/** @import { LocateReport } from '../../../protocol/reports.js' */
/** @import { overviewOf } from '../overview.js' */
/** @import { ShownNode } from './ring.js' */
/** @typedef {ReturnType<ReturnType<typeof overviewOf>>} Overview */

const REFRESH_MS = 1000;
/** A frozen node never refuses, so silence counts as lost. Locating may itself wait for a frozen replica. */
const PATIENCE_MS = { overview: 4000, locate: 15_000 };
/**
 * The golden angle keeps neighbours' colours apart however many there are.
 * @param {number} place
 */
const hueOf = (place) => Math.round(250 + place * 137.508) % 360;

const keyInput = /** @type {HTMLInputElement} */ (byId('key'));

/** @type {{ nodes: ShownNode[], owners: number[], at: number, bytes: number }} */
let latest = { nodes: [], owners: [], at: 0, bytes: Infinity };
/** @type {LocateReport | undefined} */
let located;

/**
 * @template {keyof typeof PATIENCE_MS} What
 * @param {What} what
 * @returns {Promise<{ overview: Overview, locate: LocateReport }[What]>}
 */
async function ask(what, query = '') {
  // A name and a secret in the page's address would pass on to this one, and fetch refuses those.
  const address = new URL(`status/${what}${query}`, location.origin + location.pathname);
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS[what]) });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error.message);
  return body;
}

/**
 * @param {string} id
 * @param {string | null | undefined} text
 */
function notice(id, text) {
  byId(id).hidden = !text;
  show(id, text ?? '');
}

/** @param {Overview} overview */
function nodesOf({ report, shares }) {
  /** @param {string} node */
  const stateOf = (node) => {
    const member = report.members.find((candidate) => candidate.node === node);
    return !member?.up ? 'down' : member.joining ? 'joining' : 'up';
  };
  return [
    ...shares.map((share) => ({ ...share, state: stateOf(share.node) })),
    ...report.leaving.map((node) => ({ node, owns: 0, holds: 0, state: 'leaving' })),
  ].map((node, place) => ({ ...node, hue: hueOf(place) }));
}

/** @param {Overview} overview */
function present(overview) {
  const { report, movement, owners } = overview;
  const nodes = nodesOf(overview);
  const [at, bytes] = [Date.now(), report.traffic.sent + report.traffic.received];
  const bytesPerSecond = bytes >= latest.bytes ? ((bytes - latest.bytes) * 1000) / (at - latest.at) : undefined;
  latest = { nodes, owners, at, bytes };

  document.title = `${report.node} · ringstore`;
  notice('problem', report.problem);
  show('warnings', ...report.warnings.map((warning) => html('p', { class: 'notice warning' }, warning)));
  showSummary(report, bytesPerSecond);
  showRing(nodes, owners, located);
  showMembers(nodes, report);
  showMovement(report, movement);
  showEvents(report.events, nodes);
}

async function refresh() {
  const overview = await ask('overview').catch(() => undefined);
  setTimeout(refresh, REFRESH_MS);
  document.body.classList.toggle('stale', !overview);
  if (overview) {
    notice('lost', undefined);
    return present(overview);
  }
  const age = latest.at ? ` This is how things stood at ${new Date(latest.at).toLocaleTimeString()}.` : '';
  notice('lost', `The node does not answer.${age} Still trying; any other node's page shows the same cluster.`);
  showLost();
}

async function locate() {
  const key = keyInput.value;
  const answer = key
    ? await ask('locate', `?${new URLSearchParams({ key })}`).catch((/** @type {Error} */ error) => error)
    : undefined;
  if (key !== keyInput.value) return;
  located = answer instanceof Error ? undefined : answer;
  if (located) showLocation(key, located, latest.nodes);
  else
    show(
      'location',
      answer instanceof Error ? html('p', { class: 'failed' }, `Could not locate it: ${answer.message}`) : '',
    );
  showRing(latest.nodes, latest.owners, located);
}

byId('locate').addEventListener('submit', (event) => {
  event.preventDefault();
  locate();
});
keyInput.addEventListener('input', () => keyInput.value || locate());
refresh();
