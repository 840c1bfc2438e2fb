import { z } from 'zod';
import type { NodeName } from '../../protocol/node-name.js';
import { PARTITIONS } from '../../ring/partition.js';
import type { Clock } from '../../runtime/clock.js';

/** The range of a `Date`. */
const time = z.number().min(-8.64e15).max(8.64e15);
export const vitalsShape = z.object({
  wall: time,
  diskFull: z.boolean(),
  diskFree: z.number(),
  /** A large value that belongs on the node does not fit. */
  lacksRoom: z.boolean(),
  /** The partitions on which the node does not vote until it has repaired them. */
  quarantined: z.array(z.int()).max(PARTITIONS).optional(),
  certificate: z.object({ expiresAt: time, renewAt: time, isAuthority: z.boolean() }).optional(),
});
type SentVitals = z.infer<typeof vitalsShape>;
export type OwnVitals = Omit<SentVitals, 'wall'>;

export interface NodeVitals extends OwnVitals {
  /** The node's wall clock is at least this far ahead of this node's, or behind if negative. */
  clockOffsetMs: number;
}

/** What only a node itself can know of its health. It comes with the answers to probes, so it may be out of date. */
export class Vitals {
  /** The layers that know the disk and the certificate set this. */
  own: () => OwnVitals = () => ({ diskFull: false, diskFree: 0, lacksRoom: false });
  /** The times are monotonic, so that a correction of this node's wall clock shows at once. */
  readonly #heard = new Map<
    NodeName,
    { vitals: SentVitals; askedAt: number; answeredAt: number; hasRefused: boolean }
  >();

  constructor(private readonly clock: Clock) {}

  share(): SentVitals {
    return { ...this.own(), wall: Math.round(this.clock.wall()) };
  }

  /** A node of version 1.1.0 sends none. */
  hear(node: NodeName, vitals: SentVitals | undefined, askedAt: number): void {
    if (vitals) this.#heard.set(node, { vitals, askedAt, answeredAt: this.clock.now(), hasRefused: false });
    else this.forget(node);
  }

  forget(node: NodeName): void {
    this.#heard.delete(node);
  }

  /** A refusal tells of a full disk sooner than the next probe does, whose answer then replaces this. */
  hearFull(node: NodeName): void {
    const heard = this.#heard.get(node);
    if (heard) heard.hasRefused = true;
  }

  saidFull(node: NodeName): boolean {
    const heard = this.#heard.get(node);
    return heard !== undefined && (heard.hasRefused || heard.vitals.diskFull);
  }

  of(node: NodeName): NodeVitals | undefined {
    const heard = this.#heard.get(node);
    if (!heard) return undefined;
    const { wall, ...own } = heard.vitals;
    // The node read its clock at some moment of the round trip. A slow answer must not pass for a wrong clock.
    const offsetIfReadAt = (at: number): number => wall - (this.clock.wall() - (this.clock.now() - at));
    const clockOffsetMs = Math.min(Math.max(0, offsetIfReadAt(heard.answeredAt)), offsetIfReadAt(heard.askedAt));
    return { clockOffsetMs, ...own };
  }
}
