import type { Operation } from '../history.js';

/**
 * A write of unknown outcome may take effect this long after it was sent. The store promises no such limit, but without
 * one these writes would pile up, and each unknown delete would excuse a loss in every later round.
 */
export const UNKNOWN_WRITES_KEPT_MS = 120_000;

/**
 * The part of a linearizable history that later operations still depend on: for each key its last read with the put that
 * this found, and the recent writes that may yet take effect. Every key must have been read after its writes had ended.
 */
export function carryOver(operations: readonly Operation[], nowMs: number): Operation[] {
  const reads = operations.filter(({ kind, outcome }) => kind === 'get' && outcome === 'ok');
  const lastReads = new Map(reads.map((read) => [read.key, read]));
  const seen = new Set(reads.map(({ value }) => value));
  return operations.filter((operation) => {
    const { kind, key, value, outcome, beganMs } = operation;
    const lastRead = lastReads.get(key);
    if (kind === 'get') return operation === lastRead && value !== undefined;
    if (kind === 'put' && seen.has(value)) return value === lastRead?.value;
    return outcome === 'unknown' && nowMs - beganMs < UNKNOWN_WRITES_KEPT_MS;
  });
}
