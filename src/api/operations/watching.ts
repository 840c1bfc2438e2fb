import { sharedStart } from '../../protocol/listing.js';
import { quote } from '../../protocol/request.js';
import type { Watches } from '../../replication/watch/watches.js';
import { StoreError } from '../../runtime/errors.js';
import type { Grant } from './grant.js';

export type WatchControl = Pick<Watches, 'open'>;

/** A port takes events of about this weight, and takes no more until the client's socket has had them. */
export const WATCH_BATCH_BYTES = 64 * 1024;

/** Like a listing, a watch of a prefix covers only the caller's keys. */
export function checkedWatches(watches: WatchControl, grant: Grant): WatchControl {
  return {
    open(range, options) {
      grant.require('read', range.isPrefix ? undefined : range.key);
      if (grant.covers(range.key)) return watches.open(range, options);
      const prefixes = grant.within(range.key);
      if (prefixes.length === 0) throw grant.outside(quote(range.key.toString('latin1')));
      const key = sharedStart(prefixes[0]!, prefixes.at(-1)!);
      return watches.open({ key, isPrefix: true }, { ...options, within: prefixes.length > 1 ? prefixes : undefined });
    },
  };
}

export function watchEnded(): StoreError {
  return new StoreError('UNAVAILABLE', 'The watch has ended with its connection. Watch again.');
}

export function loginEnded(): StoreError {
  return new StoreError('NOT_ALLOWED', 'The watch has ended, because the login under which it began no longer holds.');
}
