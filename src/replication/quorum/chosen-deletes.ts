import type { AccessPoint } from '../../protocol/access-point.js';
import type { Version } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import type { Peers } from '../../transport/peers.js';
import { CHOSEN } from './scan-rpc.js';

const GATHER_MS = 20;
const CALL_MS = 5000;
const CALL_BYTES = 32 * 1024;
/** What a delete takes in a call besides its key. */
const VERSION_BYTES = 32;

interface Gathered {
  readonly deletes: (Version & { key: Buffer })[];
  bytes: number;
}

/** Tells replicas which tombstones are chosen, many in one call. One that misses this hears it from the next listing. */
export class ChosenDeletes {
  readonly #byNode = new Map<AccessPoint, Gathered>();

  constructor(
    private readonly peers: Peers,
    private readonly clock: Clock,
  ) {}

  add(node: AccessPoint, key: Buffer, { time, writer }: Version): void {
    let gathered = this.#byNode.get(node);
    if (!gathered) {
      this.#byNode.set(node, (gathered = { deletes: [], bytes: 0 }));
      this.clock.after(GATHER_MS, () => this.#send(node));
    }
    gathered.deletes.push({ key, time, writer });
    if ((gathered.bytes += key.length + VERSION_BYTES) >= CALL_BYTES) this.#send(node);
  }

  #send(node: AccessPoint): void {
    const gathered = this.#byNode.get(node);
    this.#byNode.delete(node);
    if (gathered) this.peers.send(node, CHOSEN, gathered.deletes, CALL_MS, () => {});
  }
}
