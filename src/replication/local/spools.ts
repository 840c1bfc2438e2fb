import { z } from 'zod';
import type { Levels } from '../../membership/levels.js';
import type { Liveness } from '../../membership/state/liveness.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { Vitals } from '../../membership/state/vitals.js';
import type { NodeName } from '../../protocol/node-name.js';
import { isFileId, type ValueFile } from '../../protocol/record.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Random } from '../../runtime/random.js';
import type { DiskSpaceGuard } from '../../storage/disk-space-guard.js';
import type { ValueFiles } from '../../storage/values/value-files.js';
import { openSpan, sealSpans, spanCount } from '../../storage/values/value-format.js';
import type { Calls, Method } from '../../transport/method.js';
import type { FileLeases } from './file-leases.js';
import { bufferShape, requireValueSize, type HeldFile, type LargeValues } from './large-values.js';

const OPEN_AT_ONCE = 2 * LIMITS.transfers;

/** A buffer is the file's next span as it is stored. */
type Step = 'open' | Buffer | 'finish' | 'abort';

/** The caller waits for the answer to each step before it sends the next. */
const SPOOL: Method<{ id: string; step: Step }, null> = {
  name: 'spool',
  lane: 'bulk',
  request: z.object({
    id: z.custom<string>(isFileId),
    step: z.union([bufferShape, z.enum(['open', 'finish', 'abort'])]),
  }),
  response: z.null(),
};

export interface SpoolsParts {
  localNode: LocalNode;
  liveness: Liveness;
  vitals: Vitals;
  levels: Levels;
  largeValues: LargeValues;
  files: ValueFiles;
  leases: FileLeases;
  diskSpace: DiskSpaceGuard;
  calls: Calls;
  clock: Clock;
  random: Random;
}

/**
 * A large body waits in a file until its replicas have fetched it. A node whose disk is full has another member keep
 * that file, so that it serves every write for which the replicas have room.
 */
export class Spools {
  /** What takes the next step of each file that is being written here for another node. */
  readonly #open = new Map<string, (step: Step) => Promise<void>>();

  constructor(private readonly parts: SpoolsParts) {
    parts.calls.serve(SPOOL, async ({ id, step }) => {
      const take = this.#open.get(id);
      if (take) await take(step);
      else if (step === 'open') this.#receive(id);
      else throw new StoreError('UNAVAILABLE', `${parts.localNode.address} has given the value up`);
      return null;
    });
  }

  /** Writes a body to a new file, which is kept for as long as `use` runs. The caller closes the body. */
  withFile<T>(body: AsyncIterable<Buffer>, use: (file: HeldFile) => Promise<T>, key?: Buffer): Promise<T> {
    const { localNode, largeValues, files, levels, diskSpace } = this.parts;
    const mustGoElsewhere = (): boolean => diskSpace.isFullFor(0, key) && levels.allows('spools');
    if (mustGoElsewhere()) return this.#withFileElsewhere(body, use);

    // The disk may fill while the body comes, also with the body itself. What was written then goes ahead of the rest.
    const pieces = body[Symbol.asyncIterator]();
    let next: IteratorResult<Buffer>;
    async function* whileThereIsRoom(): AsyncGenerator<Buffer> {
      while (!(next = await pieces.next()).done && !mustGoElsewhere()) yield next.value;
    }
    async function* fromTheStart(written: ValueFile): AsyncGenerator<Buffer> {
      for (let span = 0; span < spanCount(written); span++) {
        const blocks = openSpan(written, span, await files.readSpan(written, span));
        if (!blocks) throw notKept([new Error(`${localNode.address} cannot read back what it wrote`)]);
        yield* blocks;
      }
      for (; !next.done; next = await pieces.next()) yield next.value;
    }
    return largeValues.withNewFile(
      whileThereIsRoom(),
      (file) =>
        next.done ? use({ ...file, holder: localNode.self }) : this.#withFileElsewhere(fromTheStart(file), use),
      key,
    );
  }

  async #withFileElsewhere<T>(body: AsyncIterable<Buffer>, use: (file: HeldFile) => Promise<T>): Promise<T> {
    const id = this.parts.random.bytes(16).toString('hex');
    const holder = await this.#openElsewhere(id);
    const endLease = this.parts.leases.keep(id, holder);
    try {
      return await use({ id, size: await this.#send(id, holder, body), holder });
    } finally {
      endLease();
    }
  }

  async #openElsewhere(id: string): Promise<NodeName> {
    const { localNode, liveness, vitals, calls } = this.parts;
    const refusals: unknown[] = [new StoreError('NO_ROOM', `${localNode.address} has a full disk`)];
    const others = localNode.view.log.members.filter(({ node }) => node !== localNode.self && liveness.isUp(node));
    // The body's size is not known yet, and it cannot move on from a member that it fills.
    const roomOn = (node: NodeName): number => vitals.of(node)?.diskFree ?? 0;
    for (const { node } of others.toSorted((a, b) => roomOn(b.node) - roomOn(a.node))) {
      try {
        await calls.call(node, SPOOL, { id, step: 'open' });
        return node;
      } catch (error) {
        refusals.push(error);
      }
    }
    throw notKept(refusals);
  }

  /** Resolves to the body's size once the file is whole. */
  async #send(id: string, holder: NodeName, body: AsyncIterable<Buffer>): Promise<number> {
    const send = (step: Step): Promise<null> =>
      this.parts.calls.call(holder, SPOOL, { id, step }).catch((error: unknown) => {
        throw notKept([error]);
      });
    let size = 0;
    async function* counted(): AsyncGenerator<Buffer> {
      for await (const piece of body) {
        requireValueSize((size += piece.length));
        yield piece;
      }
    }
    try {
      for await (const span of sealSpans(id, counted())) await send(span);
      await send('finish');
      return size;
    } catch (error) {
      send('abort').catch(() => {});
      throw error;
    }
  }

  #receive(id: string): void {
    const { localNode, files, leases, diskSpace, clock } = this.parts;
    diskSpace.require(0);
    if (this.#open.size >= OPEN_AT_ONCE) throw new StoreError('UNAVAILABLE', `${localNode.address} is busy`);
    let deliver: (step: Step, taken?: () => void) => void;
    const expectStep = (): Promise<[Step, (() => void) | undefined]> =>
      new Promise((resolve) => (deliver = (step, taken) => resolve([step, taken])));
    let next = expectStep();
    // A slow upload takes minutes to fill a span, so the renewals of its lease show that the sender is still there.
    let silence: Timer | undefined;
    const heard = (): void => {
      silence?.cancel();
      silence = clock.after(LIMITS.stalledTransferMs, () => deliver('abort'));
    };
    const stopListening = leases.renewed.listen((renewed) => renewed === id && heard());
    async function* spans(): AsyncGenerator<Buffer> {
      for (;;) {
        heard();
        const [step, taken] = await next;
        if (step === 'finish') return;
        if (!Buffer.isBuffer(step)) throw new StoreError('UNAVAILABLE', 'The value was given up.');
        diskSpace.require(0);
        diskSpace.noteWritten(step.length);
        next = expectStep();
        taken?.();
        yield step;
      }
    }
    const release = files.hold(id);
    const written = files
      .write(id, spans())
      .then(() => files.lease(id, LIMITS.stalledTransferMs))
      .finally(() => {
        this.#open.delete(id);
        stopListening();
        silence?.cancel();
        release();
      });
    written.catch(() => {});
    this.#open.set(id, (step) => Promise.race([written, new Promise<void>((taken) => deliver(step, taken))]));
  }
}

function notKept(refusals: unknown[]): StoreError {
  const failed = `put failed, nothing was written: no disk took the value (${refusals.map(messageOf).join(', ')}).`;
  return refusals.every((refusal) => codeOf(refusal) === 'NO_ROOM')
    ? new StoreError('NO_ROOM', `${failed} Delete something, free space there, or add a node.`)
    : new StoreError('UNAVAILABLE', `${failed} Try again.`);
}
