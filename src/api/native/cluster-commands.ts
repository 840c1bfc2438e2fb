import { formatAccessPoint, parseAddress } from '../../protocol/access-point.js';
import type { Operations } from '../operations/operations.js';
import { stateOf, type BackupStateSource } from '../operations/state.js';
import { jsonReply, type Commands } from './command.js';
import { keyCommands } from './key-commands.js';

/** Every verb of a cluster node but the backup service's, which supplies the `backup` field of STATE. */
export function clusterCommands({ keys, cluster }: Operations, backupState?: BackupStateSource): Commands {
  return {
    ...keyCommands(keys),
    JOIN: {
      options: ['force'],
      run: async (request) => jsonReply(await cluster.join({ force: request.flag('force') })),
    },
    LEAVE: { run: async ({ tls }) => jsonReply(await cluster.leave(tls)) },
    EVICT: {
      operands: ['node'],
      options: ['force'],
      async run(request) {
        const node = formatAccessPoint(parseAddress(request.operand(0).toString()));
        return jsonReply(await cluster.evict(node, { force: request.flag('force') }, request.tls));
      },
    },
    MOVEMENT: { run: () => jsonReply(cluster.movement()) },
    RING: { run: () => jsonReply(cluster.ring()) },
    STATE: { run: async () => jsonReply(await stateOf(cluster, backupState)) },
  };
}
