// The membership log as text: in its file, in datagrams and in views. membership-logs/README.md has the format.
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { isNodeName, type NodeName } from './node-name.js';

export interface LogEntry {
  readonly node: NodeName;
  /** The first join is 0, and every join or leave adds one. */
  readonly counter: number;
  readonly storeId: string;
  readonly tokens: number;
  readonly zone?: string;
  /**
   * A change of zone adds one to this, which is 0 when absent. It leaves the counter alone, because a higher counter would
   * undo an eviction that is made at the same time.
   */
  readonly revision?: number;
}

export const isIn = (entry: LogEntry | undefined): boolean => entry !== undefined && entry.counter % 2 === 0;
export const isStoreId = (text: string): boolean => /^[0-9a-f]{16}$/.test(text);
export const isZone = (text: string): boolean => /^[a-z0-9][a-z0-9._/-]{0,62}$/.test(text);
/** Such an entry is written as a `v2` line. */
const usesZones = ({ zone, revision = 0 }: LogEntry): boolean => zone !== undefined || revision > 0;

/** Returns a positive number if `a` replaces `b`. Both are entries of the same node. */
export function compareEntries(a: LogEntry, b: LogEntry): number {
  return (
    a.counter - b.counter ||
    compareText(a.storeId, b.storeId) ||
    (a.revision ?? 0) - (b.revision ?? 0) ||
    a.tokens - b.tokens ||
    compareText(a.zone ?? '', b.zone ?? '')
  );
}

const compareText = (a: string, b: string): number => (a === b ? 0 : a > b ? 1 : -1);

export function formatEntry(entry: LogEntry): string {
  const { node, counter, storeId, tokens, revision = 0, zone } = entry;
  const ending = usesZones(entry) ? `v2 ${revision}${zone ? ` ${zone}` : ''}` : 'v1';
  return `${node} ${counter} ${storeId} ${tokens} ${ending}`;
}

export function formatLog(entries: Iterable<LogEntry>): string {
  return Array.from(entries, (entry) => `${formatEntry(entry)}\n`).join('');
}

/** Throws MALFORMED, saying what is wrong with the line. */
function parseEntry(line: string): LogEntry {
  const [node, counter = '', storeId = '', tokens = '', format = '', ...more] = line.trim().toLowerCase().split(/\s+/);
  if (/^v\d{1,9}$/.test(format) && format !== 'v1' && format !== 'v2') {
    refuse(`it has format ${format}, and this ringstore reads v1 and v2`);
  }
  if (!isNodeName(node)) return refuse('it does not begin with ip:port');
  if (!/^\d{1,15}$/.test(counter)) refuse('its counter is not a whole number');
  if (!isStoreId(storeId)) refuse('its store id is not 16 hex digits');
  if (!/^\d{1,5}$/.test(tokens) || Number(tokens) < 1 || Number(tokens) > LIMITS.tokens) {
    refuse(`its tokens are not a number from 1 to ${LIMITS.tokens}`);
  }
  const entry = { node, counter: Number(counter), storeId, tokens: Number(tokens) };
  if (format === 'v2') return { ...entry, ...parseZoneFields(more) };
  if (format !== 'v1' || more.length > 0) refuse('it does not end in v1');
  return entry;
}

function parseZoneFields([revision = '', zone, ...more]: string[]): Pick<LogEntry, 'revision' | 'zone'> {
  if (!/^\d{1,15}$/.test(revision)) refuse('its revision is not a whole number');
  if (more.length > 0 || (zone !== undefined && !isZone(zone))) refuse('it does not end in the name of a zone');
  return { ...(Number(revision) > 0 && { revision: Number(revision) }), ...(zone !== undefined && { zone }) };
}

function refuse(problem: string): never {
  throw new StoreError('MALFORMED', problem);
}

/** Takes any line ends, blank lines and extra spaces. Throws MALFORMED with the line's number. */
export function parseLog(text: string): LogEntry[] {
  const entries: LogEntry[] = [];
  for (const [index, line] of text.split(/\r\n|\r|\n/).entries()) {
    if (line.trim() === '') continue;
    try {
      entries.push(parseEntry(line));
    } catch (error) {
      throw new StoreError('MALFORMED', `line ${index + 1}: ${(error as Error).message}`);
    }
    if (entries.length > LIMITS.logEntries) {
      throw new StoreError('TOO_LARGE', `line ${index + 1}: a log has at most ${LIMITS.logEntries} entries`);
    }
  }
  return entries;
}

/** Drops the byte-order mark that an editor may have added. */
export function decodeLogFile(bytes: Buffer): string {
  return new TextDecoder().decode(bytes);
}
