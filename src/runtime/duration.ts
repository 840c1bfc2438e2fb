import { StoreError } from './errors.js';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** Reads `500ms`, `2s`, `10m`, `1h` or `7d` as whole milliseconds, at least one. */
export function parseDuration(text: string): number {
  const [, amount, unit = ''] = /^(\d{1,12}(?:\.\d+)?)(ms|s|m|h|d)$/.exec(text.trim().toLowerCase()) ?? [];
  const ms = Math.round(Number(amount) * (UNIT_MS[unit] ?? NaN));
  if (ms >= 1 && Number.isSafeInteger(ms)) return ms;
  throw new StoreError('MALFORMED', `${JSON.stringify(text)} is not a time. Write it like 500ms, 2s, 10m, 1h or 7d.`);
}
