// Keys are bytes. Here each is a string of one character a byte, and becomes text only to be shown.
import { addressOf, ask, request } from './ask.js';
import { byId, html, show } from './elements.js';
import { quiet } from './words.js';

const PAGE_ENTRIES = 50;

const prefixInput = /** @type {HTMLInputElement} */ (byId('prefix'));
/** Counts the listings, so that a slow one does not replace a later one. */
let listings = 0;

/** @param {string} character */
const hex = (character) => character.charCodeAt(0).toString(16).padStart(2, '0');
/** @param {string} bytes */
const encoded = (bytes) => bytes.replace(/[^\w.-]/g, (byte) => `%${hex(byte)}`);
/** @param {string} word */
const decoded = (word) => word.replace(/%(..)/g, (_, digits) => String.fromCharCode(parseInt(digits, 16)));
/** @param {string} text */
const bytesOf = (text) => Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join('');

/**
 * As `testclient list` prints it: `\xNN` for control characters, and for bytes that are not UTF-8.
 * @param {string} bytes
 */
function textOf(bytes) {
  const text = new TextDecoder('utf-8', { ignoreBOM: true }).decode(
    Uint8Array.from(bytes, (byte) => byte.charCodeAt(0)),
  );
  /** @param {string} character */
  const escaped = (character) => `\\x${hex(character)}`;
  return (bytesOf(text) === bytes ? text : bytes.replace(/[\x80-\xff]/g, escaped)).replace(/\p{Cc}/gu, escaped);
}

/**
 * One page of what begins with the prefix. Keys that share a further part up to a slash are one entry, a folder.
 * @param {string} prefix
 * @param {string} after
 */
async function entriesOf(prefix, after) {
  /** @type {Map<string, 'folder' | 'key'>} */
  const entries = new Map();
  while (entries.size < PAGE_ENTRIES) {
    const query = `prefix=${encoded(prefix)}&after=${encoded(after)}&limit=${PAGE_ENTRIES - entries.size}`;
    /** @type {{ keys: string[], next: string | null }} */
    const { keys, next } = await ask(`v1/keys?${query}`);
    let folder = '';
    for (const key of keys.map(decoded)) {
      folder = key.slice(0, key.indexOf('/', prefix.length) + 1);
      entries.set(folder || key, folder ? 'folder' : 'key');
    }
    if (next === null) return { entries, next: undefined };
    // Skipping the rest of a folder keeps the cost to the entries shown, however many keys it has.
    const pastFolder = folder && `${folder}\xff`;
    after = pastFolder > decoded(next) ? pastFolder : decoded(next);
  }
  return { entries, next: after };
}

/** @type {(text: string, prefix: string, after?: string) => HTMLElement} */
function opener(text, prefix, after) {
  const button = html('button', { class: 'link' }, html('bdi', { class: 'name' }, text));
  button.addEventListener('click', () => {
    prefixInput.value = textOf(prefix);
    browse(prefix, after);
  });
  return button;
}

/**
 * A browser would save a refusal as the file, or drop it without the reason. So the value is asked for first.
 * @param {string} key
 */
async function download(key) {
  const path = `v1/keys/${encoded(key)}`;
  try {
    // A browser takes these for steps in the path, however they are spelled.
    if (key === '.' || key === '..') throw new Error('No browser can ask for this key. Use testclient get.');
    await (await request(path)).body?.cancel();
    show('download-failure');
    html('a', { href: addressOf(path), download: textOf(key.slice(key.lastIndexOf('/') + 1)) || 'value' }).click();
  } catch (error) {
    show('download-failure', `Could not download ${textOf(key)}: ${/** @type {Error} */ (error).message}`);
  }
}

/** @type {(text: string, key: string) => HTMLElement} */
function keyLine(text, key) {
  const button = html('button', { class: 'link action', 'aria-label': `Download ${text}` }, 'Download');
  button.addEventListener('click', () => download(key));
  return html('li', {}, html('bdi', { class: 'name' }, text), button);
}

/** @param {string} prefix */
async function browse(prefix, after = '') {
  const listing = ++listings;
  const page = await entriesOf(prefix, after).catch((/** @type {Error} */ error) => error);
  if (listing !== listings) return;
  show('download-failure');
  const list = byId('entries');
  if (page instanceof Error)
    return list.replaceChildren(html('li', { class: 'failed' }, `Could not list them: ${page.message}`));
  const folder = prefix.slice(0, prefix.lastIndexOf('/') + 1);
  const lines = [...page.entries].map(([name, kind]) => {
    const text = textOf(name.slice(folder.length) || name);
    return kind === 'folder' ? html('li', {}, opener(text, name)) : keyLine(text, name);
  });
  list.replaceChildren(
    prefix && html('li', {}, opener('↑ Up', prefix.replace(/[^/]*\/?$/, ''))),
    ...(lines.length > 0 ? lines : [html('li', {}, quiet(after ? 'No more.' : 'No key that you may read begins so.'))]),
    page.next === undefined ? '' : html('li', {}, opener('Next page →', prefix, page.next)),
  );
  list.scrollTop = 0;
}

byId('browse').addEventListener('submit', (event) => {
  event.preventDefault();
  browse(bytesOf(prefixInput.value));
});
