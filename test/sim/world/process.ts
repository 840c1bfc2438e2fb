/** One run of a program on a machine. Its timers and I/O wait while it is frozen, and never fire once it is dead. */
export class Process {
  dead = false;
  frozen = false;
  /** What the operating system closes when the process dies: each has `abandon(powerCut)`. */
  resources = new Set();
  #held = [];

  constructor(
    readonly timeline,
    readonly ip,
  ) {}

  after(ms, action) {
    return this.timeline.after(ms, action, this);
  }

  /** Runs `work` after a delay, and settles with its outcome. */
  perform(ms, work) {
    return new Promise((resolve, reject) =>
      this.after(ms, () => {
        try {
          resolve(work());
        } catch (error) {
          reject(error);
        }
      }),
    );
  }

  hold(action) {
    this.#held.push(action);
  }

  thaw() {
    this.frozen = false;
    for (const action of this.#held.splice(0)) this.after(0, action);
  }

  die(powerCut) {
    this.dead = true;
    for (const resource of [...this.resources]) resource.abandon(powerCut);
  }
}

export function systemError(code, message) {
  return Object.assign(new Error(message), { code });
}
