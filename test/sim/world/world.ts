import { seededRandom } from '../../../src/runtime/random.js';
import { Machine } from './machine.js';
import { Switchboard } from './switchboard.js';
import { Timeline } from './timeline.js';

const EPOCH = Date.UTC(2030, 0, 1);
const PATIENCE_MS = 600_000;
/** The real event loop gets a turn this often, for the test runner's sake. Nothing simulated depends on it. */
const EVENTS_PER_TURN = 4096;
const settled = Promise.resolve();

/**
 * Machines, the network between them, and virtual time. Time passes only while someone awaits `run`, `until` or `pass`.
 * One event runs, then every promise that can settle does, then the next event: so a seed replays exactly.
 */
export class World {
  timeline = new Timeline();
  random;
  network;
  /** For actors that belong to no machine. It is never skewed, frozen or crashed. */
  clock = {
    wall: () => EPOCH + Math.floor(this.now),
    now: () => this.now,
    after: (ms, action) => this.timeline.after(ms, action),
    soon: (action) => void this.timeline.after(0, action),
  };
  events = 0;
  #print;
  #machines = new Map();
  #waiters = [];
  #turning = false;

  /** `print` gets the transcript: every machine's log lines and faults, with their virtual times. */
  constructor(seed = 1, { print = undefined } = {}) {
    this.random = seededRandom(seed);
    this.network = new Switchboard(this.timeline, this.fork());
    this.#print = print;
  }

  get now() {
    return this.timeline.now;
  }

  /** A stream of chance of its own, so that one part's draws do not shift another's. */
  fork() {
    return seededRandom(this.random.float() * 2 ** 32);
  }

  /** The machine with this address, made on first mention. */
  machine(ip) {
    if (!this.#machines.has(ip)) this.#machines.set(ip, new Machine(this, ip));
    return this.#machines.get(ip);
  }

  note(who, message, fields?) {
    if (!this.#print) return;
    const details = fields && Object.keys(fields).length > 0 ? ` ${JSON.stringify(fields)}` : '';
    this.#print(`${(this.now / 1000).toFixed(4).padStart(9)} ${who.padEnd(10)} ${message}${details}`);
  }

  /** Lets time pass until the promise settles, and settles like it. */
  async run(work, { withinMs = PATIENCE_MS, what = 'the promise settles' } = {}) {
    let done = false;
    const promise = Promise.resolve(typeof work === 'function' ? work() : work);
    const finish = () => (done = true);
    promise.then(finish, finish);
    await this.until(() => done, { withinMs, what });
    return promise;
  }

  /** Lets time pass until `holds`. It is asked after every event, or every `everyMs` if it is costly. */
  until(holds, { withinMs = PATIENCE_MS, everyMs = 0, what = String(holds) } = {}) {
    return new Promise((resolve, reject) => {
      const waiter = { holds, everyMs, askAt: this.now, resolve, reject, alarm: undefined, deadline: undefined };
      const late = new Error(`Waited ${withinMs} virtual ms in vain until ${what}`);
      waiter.deadline = this.timeline.after(withinMs, () => this.#dismiss(waiter).reject(late));
      this.#waiters.push(waiter);
      if (!this.#turning) this.#afterPromises();
      this.#turning = true;
    });
  }

  pass(ms) {
    return this.run(new Promise((resolve) => this.timeline.after(ms, resolve)), { withinMs: ms + 1 });
  }

  /** Ends every wait with this error. */
  abort(error) {
    for (const waiter of this.#waiters) this.#dismiss(waiter).reject(error);
  }

  #dismiss(waiter) {
    waiter.deadline.cancel();
    waiter.alarm?.cancel();
    this.#waiters = this.#waiters.filter((other) => other !== waiter);
    return waiter;
  }

  #isOver(waiter) {
    if (this.now < waiter.askAt) return false;
    if (waiter.everyMs > 0) {
      waiter.alarm = this.timeline.after(waiter.everyMs, () => {});
      waiter.askAt = waiter.alarm.at;
    }
    return waiter.holds();
  }

  // A tick that is queued from a microtask runs once no microtask is left, at a fraction of the cost of setImmediate.
  #afterPromises = () => void settled.then(this.#queueTurn);
  #queueTurn = () => process.nextTick(this.#turn);

  #turn = () => {
    this.#turning = this.#waiters.length > 0;
    if (!this.#turning) return;
    try {
      const over = this.#waiters.find((waiter) => this.#isOver(waiter));
      if (over) this.#dismiss(over).resolve();
      else this.timeline.step();
    } catch (error) {
      this.abort(error);
    }
    if (++this.events % EVENTS_PER_TURN === 0) setImmediate(this.#afterPromises);
    else this.#afterPromises();
  };
}
