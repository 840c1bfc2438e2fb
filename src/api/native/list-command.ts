import { toJsonEntry } from '../../protocol/json-value.js';
import { encodeWord } from '../../protocol/request.js';
import type { DetailedPage, KeyValues, ListOptions } from '../../replication/key-values.js';
import { StoreError } from '../../runtime/errors.js';
import type { Reply } from '../connection/pipeline.js';
import { jsonReply, type Command } from './command.js';

/** The cursor of a sorted listing is this mark and a key. That of a scan begins with a partition, which is below it. */
const SORTED_MARK = Buffer.of(0xff, 0xff);

/**
 * With `after`, `limit` or entries, a listing is always sorted. Without them it is sorted if the index can be used, and is
 * otherwise a scan in partition order, whose pages come without a read through all keys.
 */
export function listCommand(keys: KeyValues): Command {
  return {
    options: ['prefix', 'after', 'limit', 'cursor', 'consistency', 'details', 'values'],
    async run(request) {
      const [after, cursor, limit] = [request.option('after'), request.option('cursor'), request.number('limit')];
      const details = request.flag('values') ? 'values' : request.flag('details') ? 'metadata' : undefined;
      const options: ListOptions = { prefix: request.option('prefix'), consistency: request.consistency(), details };
      if (cursor?.subarray(0, SORTED_MARK.length).equals(SORTED_MARK)) {
        return sortedReply(await keys.list({ ...options, after: cursor.subarray(SORTED_MARK.length), limit }));
      }
      if (after !== undefined || limit !== undefined || details) {
        if (!cursor) return sortedReply(await keys.list({ ...options, after, limit }));
        throw new StoreError(
          'MALFORMED',
          'That cursor is not from a listing with after or limit. Begin again without it.',
        );
      }
      const sorted = cursor ? undefined : await keys.listIfIndexed(options);
      if (sorted) return sortedReply(sorted);
      const page = await keys.scan({ ...options, cursor });
      return jsonReply({
        keys: page.entries.map(({ key }) => encodeWord(key)),
        cursor: page.cursor ? encodeWord(page.cursor) : null,
      });
    },
  };
}

function sortedReply({ keys, entries, next }: DetailedPage): Reply {
  return jsonReply({
    keys: keys.map(encodeWord),
    entries: entries?.map((entry) => toJsonEntry(encodeWord(entry.key), entry)),
    cursor: next ? encodeWord(Buffer.concat([SORTED_MARK, next])) : null,
    next: next ? encodeWord(next) : null,
  });
}
