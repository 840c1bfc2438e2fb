// The commands on all keys. They go by the client's own listing, so they reach no key that the client may not list.
import { arrayHead, bulk, integer, nothing, OK } from '../../protocol/resp-reply.js';
import type { KeyValues } from '../../replication/key-values.js';
import { PARTITIONS } from '../../ring/partition.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { pick, systemRandom } from '../../runtime/random.js';
import { begins } from '../operations/grant.js';
import type { KeyCommand } from './command.js';
import { writeEach } from './each-key.js';
import { cursorAt } from './scan.js';
import { keywordOf, syntaxError } from './values/operands.js';
import { globOf } from './values/scan-options.js';

const PAGE_KEYS = 10_000;
/** RANDOMKEY picks among about this many keys that follow a random place on the ring. */
const CANDIDATES = 32;
/** What a key costs in a reply that is being gathered, apart from its bytes. */
const KEY_OVERHEAD_BYTES = 16;
/** These keys are backups and objects. A cache that clears itself must not take them along. */
const KEPT_BY_FLUSH = ['restic/', 's3/'].map((prefix) => Buffer.from(prefix));

export function keyspaceCommands(insecure: boolean): Record<string, KeyCommand> {
  const flush: KeyCommand = {
    operation: 'flush',
    arity: -1,
    keys: 'none',
    writes: true,
    async run([mode, extra], { operations: { keys: keyspace } }) {
      if (extra || (mode && !['SYNC', 'ASYNC'].includes(keywordOf(mode)))) throw syntaxError();
      if (insecure) {
        const reason = 'A flush is refused on a node with --insecure, where anyone on the network could send one.';
        throw new StoreError('NOT_ALLOWED', `${reason} Run the node with --certs, or delete keys with SCAN and DEL.`);
      }
      await deleteAll(keyspace);
      return OK;
    },
  };
  return { KEYS, DBSIZE, RANDOMKEY, FLUSHDB: flush, FLUSHALL: flush };
}

async function* pagesOf(keyspace: KeyValues, prefix?: Buffer): AsyncGenerator<Buffer[]> {
  let after: Buffer | undefined;
  do {
    const page = await keyspace.list({ prefix, after, limit: PAGE_KEYS });
    yield page.keys;
    after = page.next;
  } while (after);
}

const KEYS: KeyCommand = {
  operation: 'list',
  arity: 2,
  keys: 'none',
  async run([pattern], client) {
    const [keyspace, room] = [client.operations.keys, client.room()];
    const glob = globOf(pattern!);
    const found: Buffer[] = [];
    let bytes = 0;
    for await (const page of pagesOf(keyspace, glob.prefix)) {
      for (const key of page.filter((key) => glob.matches(key))) {
        // The copy lets go of the message that brought the key.
        found.push(Buffer.from(key));
        bytes += key.length + KEY_OVERHEAD_BYTES;
      }
      if (bytes > LIMITS.respCommandBytes)
        throw new StoreError('TOO_LARGE', `KEYS may gather ${LIMITS.respCommandBytes} bytes at most. Use SCAN.`);
      await room.wait(bytes);
    }
    return [arrayHead(found.length), ...found.flatMap(bulk)];
  },
};

const DBSIZE: KeyCommand = {
  operation: 'list',
  arity: 1,
  keys: 'none',
  async run(_, { operations: { keys: keyspace } }) {
    let count = 0;
    for await (const page of pagesOf(keyspace)) count += page.length;
    return integer(count);
  },
};

const RANDOMKEY: KeyCommand = {
  operation: 'list',
  arity: 1,
  keys: 'none',
  async run(_, { operations: { keys: keyspace }, version }) {
    for (const first of [Math.floor(systemRandom.float() * PARTITIONS), 0]) {
      let cursor: Buffer | undefined = cursorAt(first);
      while (cursor) {
        const page = await keyspace.scan({ cursor, count: CANDIDATES });
        const entry = pick(systemRandom, page.entries);
        if (entry) return bulk(entry.key);
        cursor = page.cursor;
      }
    }
    return nothing(version);
  },
};

async function deleteAll(keyspace: KeyValues): Promise<void> {
  let deleted = 0;
  try {
    for await (const page of pagesOf(keyspace)) {
      const keys = page.filter((key) => !KEPT_BY_FLUSH.some((prefix) => begins(key, prefix)));
      deleted += (await writeEach(keys, (key) => keyspace.delete(key))).length;
    }
  } catch (cause) {
    if (deleted === 0) throw cause;
    const extent = `The flush stopped after ${deleted} keys or more, so send it again`;
    throw new StoreError('OUTCOME_UNKNOWN', `${extent}: ${messageOf(cause)}`, { cause });
  }
}
