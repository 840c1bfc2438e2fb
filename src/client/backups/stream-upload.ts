import { hash } from 'node:crypto';
import { checkStreamSize, RUN_BYTES, type FileDescription, type StreamEnd } from '../../protocol/backup-chunks.js';
import type { BackupOutcome } from '../../protocol/backup-reports.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import type { Requests } from '../connection/requests.js';
import { RUNS_SENT_AT_ONCE } from './file-upload.js';
import { keepSession } from './session.js';

export type StreamSource = AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

/** A stream's upload that the node has opened. */
interface Begun {
  session: string;
  id: string;
  /** The `mounts` of the backup that it is to replace. */
  mounts?: string[];
}

interface StreamOptions {
  /** This is called with the bytes that have been stored so far. */
  onSent?: (bytes: number) => void;
  /** This is called once the source has ended. */
  ending?: () => Omit<StreamEnd, 'size'>;
}

/** Backs up bytes that can be read only once. Nothing is recorded unless the source ends without an error. */
export async function uploadStream(
  requests: Requests,
  source: StreamSource,
  begun: Begun | Promise<Begun>,
  { onSent, ending }: StreamOptions,
): Promise<BackupOutcome> {
  const runs = new RunCutter(source);
  let end: (() => Promise<void>) | undefined;
  try {
    const { session } = await begun;
    end = keepSession(requests, session);
    let size = 0;
    const sendRuns = async (): Promise<void> => {
      for (let run; (run = await runs.next()); runs.recycle(run.body)) {
        const { index, body } = run;
        const operands = [session, index, hash('sha256', body, 'hex')];
        await requests.call({ verb: 'BACKUP-PUT', operands, body, patient: true });
        size += body.length;
        onSent?.(size);
      }
    };
    // The first failure ends the upload at once, since the other senders may wait for a source that is silent.
    await Promise.all(Array.from({ length: RUNS_SENT_AT_ONCE }, sendRuns));
    const { mounts, ...rest } = ending?.() ?? {};
    const options = { size, ...rest, mounts: mounts?.join(',') || undefined };
    const finish = { verb: 'BACKUP-FINISH', operands: [session], options };
    const outcome = await requests.json<BackupOutcome | null>({ ...finish, changes: true, patient: true });
    if (outcome) return outcome;
    throw calledOff('Is someone else backing up or deleting the same name?');
  } catch (error) {
    if (codeOf(error) !== 'NOT_FOUND') throw error;
    throw calledOff('It stood still too long, the node restarted, or a holder was lost.', error);
  } finally {
    runs.close();
    await end?.();
  }
}

export function beginStream(
  requests: Requests,
  { name, kind, mode, mtimeMs, degree }: FileDescription,
): Promise<Begun> {
  const call = { verb: 'BACKUP', options: { kind, mode, mtime: mtimeMs, degree }, body: Buffer.from(name) };
  return requests.json({ ...call, patient: true });
}

function calledOff(reason: string, cause?: unknown): StoreError {
  return new StoreError('UNAVAILABLE', `The backup was called off. ${reason} Run it again.`, { cause });
}

interface CutRun {
  index: number;
  body: Buffer;
}

/** Cuts a source into full runs and a last, shorter one, which may be empty. */
class RunCutter {
  readonly #spare: Buffer[] = [];
  readonly #runs: AsyncGenerator<CutRun, undefined>;
  #first: Promise<IteratorResult<CutRun, undefined>> | undefined;
  #closed = false;

  constructor(source: StreamSource) {
    this.#runs = this.#cut(source);
    // Reading begins at once. Node throws away the output of a child process that exits before anyone listens.
    this.#first = this.#runs.next();
    this.#first.catch(() => {});
  }

  async next(): Promise<CutRun | undefined> {
    const step = this.#first ?? this.#runs.next();
    this.#first = undefined;
    const { value } = await step;
    return this.#closed ? undefined : value;
  }

  recycle(body: Buffer): void {
    if (body.length === RUN_BYTES) this.#spare.push(body);
  }

  /** The source is closed as soon as it yields again. */
  close(): void {
    this.#closed = true;
    this.#runs.return(undefined).catch(() => {});
  }

  async *#cut(source: StreamSource): AsyncGenerator<CutRun, undefined> {
    let [body, filled, index] = [Buffer.allocUnsafe(RUN_BYTES) as Buffer, 0, 0];
    try {
      for await (const piece of source) {
        if (this.#closed) return;
        for (let rest = bytesIn(piece); rest.length > 0;) {
          const count = Math.min(rest.length, RUN_BYTES - filled);
          body.set(rest.subarray(0, count), filled);
          rest = rest.subarray(count);
          if ((filled += count) < RUN_BYTES) break;
          checkStreamSize((index + 1) * RUN_BYTES);
          yield { index: index++, body };
          [body, filled] = [this.#spare.pop() ?? Buffer.allocUnsafe(RUN_BYTES), 0];
        }
      }
    } catch (cause) {
      if (cause instanceof StoreError && cause.code !== 'NOT_FOUND') throw cause;
      throw new StoreError('LOCAL_FILE', `The input failed, so no backup was made: ${messageOf(cause)}`, { cause });
    }
    yield { index, body: body.subarray(0, filled) };
  }
}

function bytesIn(piece: unknown): Uint8Array {
  if (piece instanceof Uint8Array) return piece;
  if (typeof piece === 'string') return Buffer.from(piece);
  throw new StoreError('MALFORMED', 'A stream to back up must yield bytes or strings.');
}
