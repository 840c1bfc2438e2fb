/* global document */
import { ask, Refusal } from './ask.js';
import { refreshBackups } from './backups.js';
import './browse.js';
import { byId, html, show } from './elements.js';
import { showEvents, showLocation, showLost, showMembers, showMovement, showSummary, showVerdict } from './panels.js';
import { showRequests } from './requests.js';
import { showRing } from './ring.js';

/** @import { LocateReport } from '../../../protocol/reports.js' */
/** @import { overviewOf } from '../overview.js' */
/** @import { RequestTotals } from '../metrics.js' */
/** @import { ShownNode } from './ring.js' */
/** @typedef {ReturnType<ReturnType<typeof overviewOf>> & { requests: RequestTotals[] }} Overview */

const REFRESH_MS = 1000;
/** The node answers this by itself, so a short silence counts as lost. */
const OVERVIEW_PATIENCE_MS = 4000;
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

  document.title = `${report.health.status} · ${report.node} · ringstore`;
  showVerdict(report);
  showRequests(overview.requests);
  refreshBackups(`${report.phase} ${report.members.map(({ up }) => up)} ${report.backups?.total}`);
  showSummary(report, bytesPerSecond);
  showRing(nodes, owners, located);
  showMembers(nodes, report);
  showMovement(report, movement);
  showEvents(report.events, nodes);
}

async function refresh() {
  const overview = await ask('status/overview', OVERVIEW_PATIENCE_MS).catch((/** @type {Error} */ error) => error);
  setTimeout(refresh, REFRESH_MS);
  document.body.classList.toggle('stale', overview instanceof Error);
  if (!(overview instanceof Error)) return present(overview);
  document.title = 'no contact · ringstore';
  const age = latest.at ? ` This is how things stood at ${new Date(latest.at).toLocaleTimeString()}.` : '';
  const cause = overview instanceof Refusal ? overview.message : 'The node does not answer.';
  showLost(`${cause}${age} Still trying; any other node's page shows the same cluster.`);
}

async function locate() {
  const key = keyInput.value;
  const answer = key
    ? await ask(`status/locate?${new URLSearchParams({ key })}`).catch((/** @type {Error} */ error) => error)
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
