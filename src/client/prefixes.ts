// The operations on all keys that begin with a prefix. Each goes through the pages of a listing.
import { fromJsonValue, type JsonEntry } from '../protocol/json-value.js';
import { decodeWord } from '../protocol/request.js';
import { onAbort } from '../runtime/abort.js';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';
import { forEachConcurrent } from '../runtime/for-each-concurrent.js';
import { decodeLosslessly, quoteBytes } from '../runtime/text.js';
import { checkLimit, checkOptions, toBound } from './arguments.js';
import { collect, parseJson } from './connection/connection-pool.js';
import type { Bytes, ListOptions, ReadOptions } from './options.js';
import type { Entry } from './routing/get-value.js';
import type { Router } from './routing/router.js';
import { transfer } from './routing/streamed-request.js';

export interface ListedEntry<Key = string> extends Entry {
  key: Key;
}

export type EncodedListOptions = ListOptions & { encoding?: string | undefined };

interface Page {
  keys: string[];
  entries: JsonEntry[];
  next: string | null;
}

interface ReadAhead {
  readonly page: Promise<Page>;
  cancel(): void;
}

interface PrefixParts {
  readonly router: Router;
  readonly checkOpen: () => void;
  readonly keys: {
    getEntry(key: Bytes, options: ReadOptions): Promise<Entry | undefined>;
    delete(key: Bytes, options: ReadOptions): Promise<boolean>;
  };
}

const DELETES_AT_ONCE = 256;
const FEWEST_PAGE_KEYS = 32;

export class Prefixes {
  constructor(private readonly parts: PrefixParts) {}

  async *list(prefix: Bytes, options: EncodedListOptions): AsyncGenerator<string | Buffer> {
    for await (const { keys } of this.#pages('list', prefix, options)) {
      for (const key of keys) {
        options.signal?.throwIfAborted();
        yield shown(decodeWord(key), options);
      }
    }
  }

  async *entries(prefix: Bytes, options: EncodedListOptions): AsyncGenerator<ListedEntry<string | Buffer>> {
    let vanished = 0;
    for await (const { entries } of this.#pages('entries', prefix, options, () => vanished)) {
      for (const listed of entries) {
        options.signal?.throwIfAborted();
        const [key, value] = [decodeWord(listed.key), fromJsonValue(listed)];
        const { version, expiresAt, contentType } = listed;
        const entry = value ? { value, version, expiresAt, contentType } : await this.#fetch(key, options);
        if (entry) yield { key: shown(key, options), ...entry };
        else vanished++;
      }
    }
  }

  async delete(prefix: Bytes, options: ReadOptions): Promise<number> {
    checkOptions(options, 'deletePrefix', ['consistency', 'signal']);
    if (toBound(prefix, 'A prefix').length === 0) {
      throw new StoreError(
        'MALFORMED',
        'An empty prefix would delete every key. To do that, list them and delete each.',
      );
    }
    let deleted = 0;
    let mayHaveDeleted = false;
    const deleteOne = async (key: string): Promise<void> => {
      try {
        if (await this.parts.keys.delete(decodeWord(key), options)) deleted++;
      } catch (error) {
        mayHaveDeleted ||= codeOf(error) === 'OUTCOME_UNKNOWN';
        throw error;
      }
    };
    try {
      for await (const { keys } of this.#pages('list', prefix, options)) {
        await forEachConcurrent(keys, DELETES_AT_ONCE, deleteOne);
      }
      return deleted;
    } catch (cause) {
      // Any other error would say that nothing changed.
      if (deleted === 0 && !mayHaveDeleted) throw cause;
      const message = `deletePrefix stopped after ${deleted} keys or more. Run it again for the rest. ${messageOf(cause)}`;
      throw new StoreError('OUTCOME_UNKNOWN', message, { cause });
    }
  }

  /** `vanished` counts the keys of earlier pages that turned out to be gone, and so use up none of the limit. */
  async *#pages(
    method: 'list' | 'entries',
    prefix: Bytes,
    options: EncodedListOptions,
    vanished = (): number => 0,
  ): AsyncGenerator<Page> {
    checkOptions(options, method, ['consistency', 'signal', 'after', 'limit', 'encoding']);
    const { consistency, signal, encoding, after = '', limit = Infinity } = options;
    if (![undefined, 'utf8', 'buffer'].includes(encoding))
      throw new StoreError('MALFORMED', "encoding must be 'utf8' or 'buffer'.");
    const { router, checkOpen } = this.parts;
    const query = { prefix: toBound(prefix, 'A prefix'), consistency, values: method === 'entries' };
    let from = toBound(after, 'The key to list after');
    checkLimit(limit);
    let [listed, pageKeys] = [0, Infinity];
    const left = (): number => limit - listed + vanished();
    const nextPage = (signal: AbortSignal | undefined): Promise<Page> => {
      const most = Math.min(left(), pageKeys);
      const wanted = { ...query, after: from, limit: most === Infinity ? undefined : most };
      // A node that has to sort without its index goes through all keys for one page.
      const call = { verb: 'LIST', options: wanted, patient: true, signal };
      return transfer(router, { call, partition: router.anyPartition(), keyed: false }, async (response, from) =>
        parseJson<Page>(from.pool.node, await collect(response)),
      );
    };
    let ahead: ReadAhead | undefined;
    try {
      while (left() > 0) {
        checkOpen();
        const page = await (ahead?.page ?? nextPage(signal));
        ahead = undefined;
        if (!page.next) {
          yield page;
          return;
        }
        from = decodeWord(page.next);
        listed += page.keys.length;
        if (query.values) {
          // A page ends at its bytes, and the keys that were listed beyond that were listed in vain.
          pageKeys = Math.max(2 * page.keys.length, FEWEST_PAGE_KEYS);
          if (left() > 0) ahead = readAhead(nextPage, signal);
        }
        yield page;
      }
    } finally {
      ahead?.cancel();
    }
  }

  /** For a value that was too large for its page, or is no string. */
  async #fetch(key: Buffer, { consistency, signal }: ReadOptions): Promise<Entry | undefined> {
    try {
      return await this.parts.keys.getEntry(key, { consistency, signal });
    } catch (cause) {
      if (!(cause instanceof StoreError) || signal?.aborted) throw cause;
      throw new StoreError(cause.code, `entries stopped at the key ${quoteBytes(key)}: ${cause.message}`, { cause });
    }
  }
}

/** Asks for a page while the caller goes through the one before. A failure shows only if the caller gets that far. */
function readAhead(ask: (signal: AbortSignal) => Promise<Page>, signal: AbortSignal | undefined): ReadAhead {
  const own = new AbortController();
  if (signal?.aborted) own.abort(signal.reason);
  const ignoreSignal = onAbort(signal, () => own.abort(signal!.reason));
  const page = ask(own.signal);
  page.then(ignoreSignal, ignoreSignal);
  return { page, cancel: () => own.abort() };
}

function shown(key: Buffer, { encoding }: EncodedListOptions): string | Buffer {
  return encoding === 'buffer' ? key : decodeLosslessly(key);
}
