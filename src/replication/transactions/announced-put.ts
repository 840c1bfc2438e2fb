// A put of unknown outcome may surface after any number of reads have missed it. This one cannot: it is sent only once a
// quorum has its intent, and whoever meets that intent first takes it off. One key needs no decision.
import { formatVersion, type Version } from '../../protocol/record.js';
import { StoreError } from '../../runtime/errors.js';
import type { OperationCall } from '../atomic/batch.js';
import { PUT_IF, type PutArgs, type WriteResult } from '../atomic/built-in-operations.js';
import type { Operation } from '../atomic/operation.js';
import { isIntentOf, TAKE } from './intent.js';
import type { TryParts } from './try.js';

const MOST_TRIES = 8;

/** The result is `undefined` if the intent has gone. */
const PUT_IF_HELD: Operation<PutArgs & { id: Version }, WriteResult | undefined> = {
  handlesIntents: true,
  async evaluate(args, input) {
    if (!isIntentOf(args.id, input.intent)) return { result: undefined };
    return {
      ...(await PUT_IF.evaluate(args, { ...input, nextVersion: formatVersion(input.intent.next) })),
      intent: null,
    };
  },
};

export async function putAnnounced(
  { localNode, queues, resolver, running, versions }: TryParts,
  call: Omit<OperationCall<PutArgs>, 'operation'>,
): Promise<WriteResult> {
  const { key, all, requireTimely } = call;
  for (let tries = 0; tries < MOST_TRIES; tries++) {
    const id = { time: versions.next(), writer: versions.writer };
    let end!: () => void;
    running.add({ id, firstTry: id, ended: new Promise((resolve) => (end = resolve)), stopWaiting: () => {} });
    try {
      const claim = { transaction: id, firstTry: id, coordinator: localNode.self };
      const other = await queues.run({ key, operation: TAKE, args: claim, all, requireTimely });
      if (other) await resolver.resolve(key, other);
      const written = !other && (await queues.run({ ...call, operation: PUT_IF_HELD, args: { ...call.args, id } }));
      if (written) return written;
    } finally {
      // After a failure the next reader takes the intent off, or the worker does.
      end();
    }
  }
  throw new StoreError('UNAVAILABLE', 'put failed, nothing was written: others kept getting in the way. Try again.');
}
