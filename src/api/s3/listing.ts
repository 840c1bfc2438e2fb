// One page of a listing in which keys are rolled up into common prefixes.
import type { KeyValues, ListEntry } from '../../replication/key-values.js';
import { LIMITS } from '../../runtime/limits.js';

/** With a delimiter, a round asks for this many keys for each row that the last round gave, since the rest is skipped. */
const KEYS_PER_ROW = 16;
const [FIRST_ROUND_ROWS, MOST_ROUND_KEYS] = [8, 1001];
const NOTHING = Buffer.alloc(0);

export interface Query {
  /** The start of every key, which is no part of a row's name. */
  readonly root: Buffer;
  readonly prefix?: Buffer;
  readonly delimiter?: Buffer;
  /** The page has only names above this one. */
  readonly after?: Buffer;
  readonly most: number;
  /** The bytes at the end of every key that are no part of its name. */
  readonly suffixBytes?: number;
}

export interface Row {
  readonly name: Buffer;
  readonly isCommonPrefix: boolean;
  /** For a common prefix, the first under it. */
  readonly entry: ListEntry;
}

/** It seeks past each common prefix, so a page costs what it returns, however many keys lie beneath. */
export async function pageOf(
  keys: Pick<KeyValues, 'list'>,
  { root, prefix = NOTHING, delimiter = NOTHING, after = NOTHING, most, suffixBytes = 0 }: Query,
): Promise<{ rows: Row[]; isTruncated: boolean }> {
  const rows: Row[] = [];
  const start = Buffer.concat([root, prefix]);
  if (most === 0 || start.length > LIMITS.keyBytes) return { rows, isTruncated: false };
  let position: Buffer | undefined = Buffer.concat([root, after]).subarray(0, LIMITS.keyBytes);
  let latest = after;
  for (let gained = FIRST_ROUND_ROWS; position;) {
    const limit = delimiter.length > 0 ? KEYS_PER_ROW * Math.max(gained, 1) : most + 1 - rows.length;
    const page = await keys.list({
      prefix: start,
      after: position,
      limit: Math.min(limit, MOST_ROUND_KEYS),
      details: 'metadata',
    });
    position = page.next;
    gained = 0;
    for (const entry of page.entries!) {
      const whole = entry.key.subarray(root.length, entry.key.length - suffixBytes);
      const at = delimiter.length > 0 ? whole.indexOf(delimiter, prefix.length) : -1;
      const name = at < 0 ? whole : whole.subarray(0, at + delimiter.length);
      if (at >= 0 && position && entry === page.entries!.at(-1)) {
        const end = lastKeyUnder(Buffer.concat([root, name]));
        if (end.compare(position) > 0) position = end;
      }
      if (at >= 0 && name.compare(latest) <= 0) continue;
      if (rows.length === most) return { rows, isTruncated: true };
      rows.push({ name, isCommonPrefix: at >= 0, entry });
      latest = name;
      gained++;
    }
  }
  return { rows, isTruncated: false };
}

const lastKeyUnder = (prefix: Buffer): Buffer =>
  Buffer.concat([prefix, Buffer.alloc(LIMITS.keyBytes - prefix.length, 0xff)]);
