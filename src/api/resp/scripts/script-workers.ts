import { Worker } from 'node:worker_threads';
import PQueue from 'p-queue';
import { messageOf, StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import type { Fits } from '../../operations/key-request.js';
import { receive, send } from './messages.js';
import { NO_ROOM, stopped, type ScriptJob, type ScriptOutcome } from './script.js';

/** A key's scripts run one after another, so with two workers a runaway on one key holds up no other. */
const WORKERS = 2;
/** For what the commands of a script build outside Lua, such as a decoded hash. */
const HEAP_MEGABYTES = 128;
const START_MS = 30_000;

/**
 * The threads that run scripts. They start on first use, and keep no process alive while idle. A script's time is
 * bounded by ending its thread, because Lua's own hooks do not fire while it matches a pattern.
 */
export class ScriptWorkers {
  readonly #turns = new PQueue({ concurrency: WORKERS });
  /** The last is taken next. One that is still starting stands first. */
  readonly #idle: Promise<ScriptWorker>[] = [];
  /** The workers that are idle, busy or starting. */
  #count = 0;
  #first: Promise<unknown> | undefined;

  /** Starts the workers. Await it before taking a key, or the key's other clients would wait for Lua to load. */
  async ready(): Promise<void> {
    this.#fill();
    await (this.#first ??= Promise.allSettled(this.#idle));
    // A start that fails is reported by `run`.
    await this.#idle.at(-1)?.catch(() => {});
  }

  /**
   * `since` is when the job began to wait, in milliseconds since 1970. Scripts that share a batch share that time, so
   * no number of slow ones can hold their key for long. `fits` is asked when its turn has come, and for a large reply.
   */
  run(job: ScriptJob, since: number, fits: Fits = () => true): Promise<ScriptOutcome> {
    return this.#turns.add(async () => {
      if (!fits()) return NO_ROOM;
      if (Date.now() - since > LIMITS.scriptWaitMs)
        throw new StoreError('UNAVAILABLE', 'The script did not run, because others took too long. Try again.');
      this.#fill();
      const taken = this.#idle.pop()!;
      const worker = await taken;
      const outcome = await worker.run(job, fits);
      if (outcome.wasStopped) {
        await worker.end();
        this.#count--;
        this.#fill();
      } else this.#idle.push(taken);
      return outcome;
    });
  }

  #fill(): void {
    for (; this.#count < WORKERS; this.#count++) {
      const starting = ScriptWorker.start();
      this.#idle.unshift(starting);
      starting.catch(() => {
        this.#count--;
        if (this.#idle.includes(starting)) void this.#idle.splice(this.#idle.indexOf(starting), 1);
      });
    }
  }
}

class ScriptWorker {
  readonly #thread = new Worker(new URL('worker.js', import.meta.url), {
    resourceLimits: { maxOldGenerationSizeMb: HEAP_MEGABYTES },
    env: {},
    execArgv: [],
  });
  #settle: (answer: Uint8Array | Error) => void = () => {};

  private constructor() {
    this.#thread.on('message', (message: Uint8Array) => this.#settle(message));
    this.#thread.on('error', (error) => this.#settle(error));
    this.#thread.unref();
  }

  static async start(): Promise<ScriptWorker> {
    const worker = new ScriptWorker();
    const answer = await worker.#answer(START_MS);
    if (!(answer instanceof Error)) return worker;
    await worker.end();
    throw new StoreError('UNAVAILABLE', `The script did not run, because Lua did not start: ${messageOf(answer)}.`);
  }

  async run(job: ScriptJob | 'outcome', fits: Fits): Promise<ScriptOutcome> {
    send(this.#thread, job);
    const answer = await this.#answer(LIMITS.scriptMs);
    if (answer instanceof Error) return stopped(answer.message);
    const outcome = receive<ScriptOutcome | number>(answer);
    if (typeof outcome !== 'number') return outcome;
    return fits(outcome) ? this.run('outcome', fits) : NO_ROOM;
  }

  async end(): Promise<void> {
    await this.#thread.terminate();
  }

  async #answer(withinMs: number): Promise<Uint8Array | Error> {
    let timer: NodeJS.Timeout | undefined;
    const answer = await new Promise<Uint8Array | Error>((resolve) => {
      this.#settle = resolve;
      // If it was this thread that stalled, the answer is waiting, and the event loop delivers it before an immediate.
      timer = setTimeout(() => setImmediate(resolve, new Error(`it ran for more than ${withinMs} ms`)), withinMs);
    });
    clearTimeout(timer);
    return answer;
  }
}
