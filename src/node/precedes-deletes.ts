import { isResticBookkeeping } from '../api/http/restic-path.js';
import { isHolderKey } from '../backup/cluster/catalog/holder-records.js';
import { BACKUP_KEYSPACE } from '../ring/keyspace.js';
import { keyspaceIdOfKey, SECTION_BYTES } from '../storage/index/stored-key.js';

/** Whether this stored key must be written before room can be made. A holder marks its record before it drops a copy. */
export function precedesDeletes(stored: Buffer): boolean {
  if (keyspaceIdOfKey(stored) === BACKUP_KEYSPACE.id) return isHolderKey(stored.subarray(SECTION_BYTES));
  return isResticBookkeeping(stored);
}
