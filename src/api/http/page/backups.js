/* global document */
import { ask } from './ask.js';
import { html, show } from './elements.js';
import { badge, count, quiet, size } from './words.js';

/** @import { ListedBackup } from '../../../protocol/backup-reports.js' */
/** @import { backupsOverviewOf } from '../overview.js' */
/** @import { Child } from './elements.js' */

/** Each listing asks every node what it holds. */
const REFRESH_MS = 10_000;

/** @param {Child} text */
const note = (text) => html('tr', {}, html('td', { colspan: 4, class: 'wraps' }, text));

/** @param {ListedBackup} backup */
function row({ name, madeAt, size: bytes, copies = 0, degree, missed }) {
  const made = madeAt && new Date(madeAt).toLocaleString(undefined, { dateStyle: 'short', timeStyle: 'short' });
  return html(
    'tr',
    {},
    html('td', { class: 'wraps' }, html('bdi', { class: 'name' }, name), missed ? quiet(' incomplete') : ''),
    html('td', { class: 'wide' }, made || '–'),
    html('td', { class: 'number' }, size(bytes)),
    html(
      'td',
      { class: 'number' },
      badge(copies === 0 ? 'down' : copies < degree ? 'leaving' : 'up', `${copies} of ${degree}`),
    ),
  );
}

async function showBackups() {
  try {
    /** @type {ReturnType<typeof backupsOverviewOf>} */
    const { total, shown } = await ask('status/backups');
    const more =
      total > shown.length ? [note(quiet(`And ${count(total - shown.length)} more: testclient backups`))] : [];
    show('backups', ...(total > 0 ? shown.map(row) : [note(quiet('None.'))]), ...more);
  } catch (error) {
    show('backups', note(quiet(`Could not list them: ${/** @type {Error} */ (error).message}`)));
  }
}

let [shownAt, shownFor, isAsking] = [-Infinity, '', false];

/**
 * Lists the backups again when the list is old, or when `situation` differs from what it was then.
 * @param {string} situation
 */
export async function refreshBackups(situation) {
  if (isAsking || document.hidden || (situation === shownFor && performance.now() - shownAt < REFRESH_MS)) return;
  isAsking = true;
  await showBackups();
  [shownAt, shownFor, isAsking] = [performance.now(), situation, false];
}
