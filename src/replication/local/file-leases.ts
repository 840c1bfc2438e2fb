import { z } from 'zod';
import type { Levels } from '../../membership/levels.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { isFileId } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import { LIMITS } from '../../runtime/limits.js';
import type { ValueFiles } from '../../storage/values/value-files.js';
import type { Calls, Method } from '../../transport/method.js';

const RENEW_MS = 1000;
const LEASE_MS = 3 * RENEW_MS;

/** Says that the caller still has readers of these files. */
const RENEW: Method<string[], null> = {
  name: 'renew',
  lane: 'quick',
  request: z.array(z.custom<string>(isFileId)),
  response: z.null(),
};

interface Reader {
  readonly id: string;
  readonly holder: AccessPoint;
  readonly until: number;
}

/**
 * Keeps a replaced value's file for as long as someone reads it, and hardly longer. A node that has shown a file leases it
 * for a moment, and the reader's node renews that lease until its reader is done.
 */
export class FileLeases {
  /** Announces each file that another node still wants. */
  readonly renewed = new Emitter<string>();
  readonly #readers = new Set<Reader>();
  #isRenewing = false;

  constructor(private readonly parts: { files: ValueFiles; levels: Levels; calls: Calls; clock: Clock }) {
    parts.calls.serve(RENEW, (ids) => {
      for (const id of ids) {
        this.grant(id);
        this.renewed.announce(id);
      }
      return null;
    });
  }

  /** A node of version 1.1.0 does not renew, so its readers get all the time that they may need at once. */
  grant(id: string): void {
    const { files, levels } = this.parts;
    files.lease(id, levels.allows('renewed leases') ? LEASE_MS : LIMITS.stalledTransferMs);
  }

  /** Renews the lease at `holder` until the returned function is called, or for `mostMs`. */
  keep(id: string, holder: AccessPoint, mostMs = Infinity): () => void {
    const { levels, clock } = this.parts;
    const reader = { id, holder, until: clock.now() + mostMs };
    if (levels.allows('renewed leases') && this.#readers.size < LIMITS.peerCalls) this.#readers.add(reader);
    if (!this.#isRenewing) clock.after(RENEW_MS, this.#renew);
    this.#isRenewing = true;
    return () => void this.#readers.delete(reader);
  }

  readonly #renew = (): void => {
    const { calls, clock } = this.parts;
    const byHolder = new Map<AccessPoint, Set<string>>();
    for (const reader of this.#readers) {
      if (reader.until < clock.now()) this.#readers.delete(reader);
      else byHolder.set(reader.holder, (byHolder.get(reader.holder) ?? new Set<string>()).add(reader.id));
    }
    for (const [holder, ids] of byHolder) calls.call(holder, RENEW, [...ids], LEASE_MS).catch(() => {});
    this.#isRenewing = this.#readers.size > 0;
    if (this.#isRenewing) clock.after(RENEW_MS, this.#renew);
  };
}
