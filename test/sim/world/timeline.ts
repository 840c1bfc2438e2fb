const earlier = (a, b) => a.at < b.at || (a.at === b.at && a.order < b.order);

/** Virtual time: a binary heap of events, by time and then by the order in which they were made. */
export class Timeline {
  now = 0;
  #heap = [];
  #made = 0;

  /** An event that belongs to a process goes through it, so that it waits out a freeze and dies in a crash. */
  after(ms, action, process?) {
    const event = new Event(this.now + ms, this.#made++, action, process);
    const heap = this.#heap;
    let at = heap.length;
    for (let parent; at > 0 && earlier(event, heap[(parent = (at - 1) >> 1)]); at = parent) heap[at] = heap[parent];
    heap[at] = event;
    return event;
  }

  /** Runs the next event that still has something to do. */
  step() {
    while (this.#heap.length > 0) {
      const event = this.#pop();
      if (!event.action || event.process?.dead) continue;
      this.now = event.at;
      if (event.process?.frozen) event.process.hold(() => event.action?.());
      else event.action();
      return;
    }
  }

  #pop() {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (first === last) return first;
    let at = 0;
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && earlier(heap[child + 1], heap[child])) child++;
      if (!earlier(heap[child], last)) break;
      heap[at] = heap[child];
    }
    heap[at] = last;
    return first;
  }
}

class Event {
  constructor(
    readonly at,
    readonly order,
    public action,
    readonly process,
  ) {}

  cancel() {
    this.action = undefined;
  }
}
