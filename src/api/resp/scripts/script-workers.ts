import { Worker } from 'node:worker_threads';
import PQueue from 'p-queue';
import { messageOf, StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import { receive, send } from './messages.js';
import { stopped, type ScriptJob, type ScriptOutcome } from './script.js';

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
  readonly #idle: ScriptWorker[] = [];

  /**
   * `since` is when the job began to wait, in milliseconds since 1970. Scripts that share a batch share that time, so
   * no number of slow ones can hold their key for long. `isWanted` is asked when its turn has come.
   */
  run(job: ScriptJob, since: number, isWanted = (): boolean => true): Promise<ScriptOutcome> {
    return this.#turns.add(async () => {
      if (!isWanted()) return { reply: { error: 'ERR The script did not run.' }, wasRefused: true };
      if (Date.now() - since > LIMITS.scriptWaitMs)
        throw new StoreError('UNAVAILABLE', 'The script did not run, because others took too long. Try again.');
      const worker = this.#idle.pop() ?? (await ScriptWorker.start());
      const outcome = await worker.run(job);
      if (outcome.wasStopped) await worker.end();
      else this.#idle.push(worker);
      return outcome;
    });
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

  async run(job: ScriptJob): Promise<ScriptOutcome> {
    send(this.#thread, job);
    const answer = await this.#answer(LIMITS.scriptMs);
    return answer instanceof Error ? stopped(answer.message) : receive<ScriptOutcome>(answer);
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
