import { isResticBookkeeping } from '../api/http/restic-path.js';
import { BACKUP_KEYSPACE } from '../ring/keyspace.js';
import { keyspaceIdOfKey, SECTION_BYTES } from '../storage/index/stored-key.js';

/** The key of a holder record begins with this. */
const HOLDER_RECORD = 'r'.charCodeAt(0);

/** Whether this stored key must be written before room can be made. A holder marks its record before it drops a copy. */
export function precedesDeletes(stored: Buffer): boolean {
  if (keyspaceIdOfKey(stored) === BACKUP_KEYSPACE.id) return stored[SECTION_BYTES] === HOLDER_RECORD;
  return isResticBookkeeping(stored);
}
