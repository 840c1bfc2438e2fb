/* global location */

/** A frozen node never refuses, so silence counts as lost. Whatever asks replicas may itself wait for a frozen one. */
const PATIENCE_MS = 15_000;

/** The node has answered, and this is its reason. */
export class Refusal extends Error {}

/**
 * A name and a secret in the page's address would pass on to a relative one, and fetch refuses those.
 * @param {string} path
 */
export const addressOf = (path) => new URL(path, location.origin + location.pathname).href;

/**
 * Resolves to the response if it is a success, and otherwise throws the node's message.
 * @param {string} path
 */
export async function request(path, patienceMs = PATIENCE_MS) {
  const response = await fetch(addressOf(path), { signal: AbortSignal.timeout(patienceMs) });
  if (!response.ok) throw new Refusal((await response.json()).error.message);
  return response;
}

/** @type {(path: string, patienceMs?: number) => Promise<any>} */
export const ask = async (path, patienceMs) => (await request(path, patienceMs)).json();
