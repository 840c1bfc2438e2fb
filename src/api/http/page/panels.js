import { byId, html, show } from './elements.js';
import { percent } from './ring.js';
import { badge, count, counted, quiet, size } from './words.js';

/** @import { LocateReport, MembershipEvent, MovementReport, NodeReport } from '../../../protocol/reports.js' */
/** @import { Child } from './elements.js' */
/** @import { ShownNode } from './ring.js' */

const LATEST_EVENTS = 8;
const EVENT_WORDS = {
  joined: 'joined',
  left: 'left',
  'changed zone': 'changed its zone',
  'changed address': 'changed its address',
  down: 'went down',
  up: 'is up',
};
const HOLDS_WORDS = {
  value: 'has the value',
  tombstone: 'has a tombstone',
  nothing: 'has nothing',
  unknown: 'did not answer',
};
/** What needs a look comes first in the table. */
const URGENCY = ['down', 'leaving', 'joining', 'up'];

/**
 * @param {string} node
 * @param {ShownNode[]} nodes
 */
function named(node, nodes) {
  const hue = nodes.find((known) => known.node === node)?.hue;
  const swatch = html('i', hue === undefined ? { class: 'gone' } : { '--hue': hue });
  return html('span', { class: 'node' }, swatch, node);
}

/** @param {NodeReport} report */
export function showVerdict({ health: { status, summary, findings }, warnings }) {
  byId('health').className = status;
  show('verdict', html('strong', {}, status), ' ', summary);
  show(
    'findings',
    ...findings.map((finding) => html('li', { class: finding.status }, finding.message)),
    ...warnings.map((warning) => html('li', { class: 'advice' }, warning)),
  );
}

/**
 * @param {NodeReport} report
 * @param {number | undefined} bytesPerSecond
 */
export function showSummary(report, bytesPerSecond) {
  const level = report.members.length > 0 ? `, at level ${report.level.current}` : '';
  show('identity', 'node ', html('b', {}, report.node), ' of cluster ', html('b', {}, report.cluster), level);
  const figures = {
    'Keys on this node': count(report.keys),
    Tombstones: count(report.tombstones),
    'Partitions to repair': count(report.repairBacklog),
    'Traffic with peers': bytesPerSecond === undefined ? '…' : `${size(bytesPerSecond)}/s`,
    'Free disk': report.disk.full ? 'full' : size(report.disk.free),
    ...(report.access.users
      ? { Users: count(report.access.users), 'Failed logins': count(report.access.failedLogins) }
      : {}),
  };
  /** @param {[string, string]} entry */
  const figure = ([name, value]) => html('div', {}, html('dt', {}, name), html('dd', {}, value));
  show('figures', ...Object.entries(figures).map(figure));
}

/** @param {string} explanation */
export function showLost(explanation) {
  byId('health').className = 'failing';
  show('verdict', html('strong', {}, 'No contact'));
  show('findings', html('li', { class: 'failing' }, explanation));
}

/**
 * @param {ShownNode[]} nodes
 * @param {NodeReport} report
 */
export function showMembers(nodes, { node: self, members }) {
  const reports = new Map(members.map((member) => [member.node, member]));
  const hasZones = members.some(({ zone }) => zone);
  byId('zone-heading').hidden = !hasZones;
  /** @param {string} node */
  const entryOf = (node) => (reports.get(node)?.name ? quiet(` entry ${reports.get(node)?.name}`) : '');
  /** @param {ShownNode} member */
  const row = ({ node, state, owns, holds }) =>
    html(
      'tr',
      {},
      html('td', {}, named(node, nodes), node === self ? quiet(' this node') : '', entryOf(node)),
      ...(hasZones ? [html('td', {}, reports.get(node)?.zone ?? quiet('–'))] : []),
      html('td', {}, badge(state, state)),
      ...[owns, holds].map((share, at) =>
        html('td', { class: at === 0 ? 'number wide' : 'number' }, state === 'leaving' ? '–' : percent(share)),
      ),
      html('td', { class: 'number' }, reports.get(node)?.version ?? quiet('–')),
    );
  const sorted = nodes.toSorted((a, b) => URGENCY.indexOf(a.state) - URGENCY.indexOf(b.state));
  const none = html('tr', {}, html('td', { colspan: 5 }, quiet(`None yet. Run: testclient ${self} join`)));
  show('members', ...(nodes.length > 0 ? sorted.map(row) : [none]));
}

/**
 * @param {NodeReport} report
 * @param {MovementReport} movement
 */
export function showMovement({ work, strays, damaged, level }, movement) {
  /** @param {Child[]} parts */
  const line = (...parts) => html('li', {}, ...parts);
  /** @type {(what: string, progress: { done: number, total: number }) => HTMLElement} */
  const progress = (what, { done, total }) =>
    line(
      html('span', {}, what),
      html('progress', { value: done, max: total }),
      quiet(`${count(done)} of ${count(total)}`),
    );
  const { finished, total, waitingFor, owed, blocked } = movement;
  /** @param {string[]} nodes */
  const listed = (nodes) => nodes.slice(0, 4).join(', ') + (nodes.length > 4 ? ` and ${nodes.length - 4} more` : '');
  const lines = [
    !finished && (total > 0 ? progress('Nodes drained', movement) : !owed && line('A join or leave is beginning.')),
    owed > 0 && line(`${counted(owed, 'partition')} still to receive`),
    !finished && waitingFor.length > 0 && line(quiet(`Waiting for ${listed(waitingFor)}`)),
    level.waitingFor.length > 0 &&
      line(`Level ${level.supported} waits for the upgrade of ${listed(level.waitingFor)}`),
    blocked && line(badge('down', 'blocked'), blocked),
    ...work.map((worker) => worker.running && worker.total > 0 && progress(worker.name, worker)),
    ...work.map(({ name, problem }) => problem && line(badge('leaving', name), problem)),
    strays > 0 && line(`${counted(strays, 'stray record')} to hand over`),
    damaged > 0 && line(`${counted(damaged, 'damaged place')} to fetch again`),
  ].flatMap((item) => item || []);
  show('movement', ...(lines.length > 0 ? lines : [line(quiet('Nothing is moving.'))]));
}

/**
 * @param {MembershipEvent[]} events
 * @param {ShownNode[]} nodes
 */
export function showEvents(events, nodes) {
  /** @param {MembershipEvent} happening */
  const line = ({ at, node, event }) => {
    const time = new Date(at);
    const today = time.toDateString() === new Date().toDateString();
    const when = html('time', { class: 'quiet' }, today ? time.toLocaleTimeString() : time.toLocaleString());
    return html('li', {}, named(node, nodes), EVENT_WORDS[event] ?? event, when);
  };
  const lines = events.slice(0, LATEST_EVENTS).map(line);
  show('events', ...(lines.length > 0 ? lines : [html('li', {}, quiet('None since this node started.'))]));
}

/**
 * @param {string} key
 * @param {LocateReport} location
 * @param {ShownNode[]} nodes
 */
export function showLocation(key, { partition, replicas }, nodes) {
  /** @type {(replica: LocateReport['replicas'][number], at: number) => HTMLElement} */
  const line = ({ node, holds }, at) =>
    html('li', {}, named(node, nodes), HOLDS_WORDS[holds] ?? holds, quiet(at === 0 ? 'owner' : 'replica'));
  show(
    'location',
    html('p', {}, html('b', {}, key), ` is in partition ${partition}`),
    html('ul', {}, ...replicas.map(line)),
  );
}
