import { html } from './elements.js';

/** @param {number} number */
export const count = (number) => number.toLocaleString('en');
/** @type {(number: number, noun: string) => string} */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? '' : 's'}`;
/** @type {(kind: string, text: string) => HTMLElement} */
export const badge = (kind, text) => html('span', { class: `badge ${kind}` }, text);
/** @param {string} text */
export const quiet = (text) => html('span', { class: 'quiet' }, text);

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  const amount = bytes / 1000 ** power;
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}
