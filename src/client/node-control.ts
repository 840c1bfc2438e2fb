import { setTimeout as sleep } from 'node:timers/promises';
import { backupReportOf, type BackupReport, type BackupState } from '../protocol/backup-reports.js';
import type { ChangeReport, MovementReport, NodeReport } from '../protocol/reports.js';
import { checkOptions } from './arguments.js';
import { withSignal, type Call, type Requests } from './connection/requests.js';
import type { Abortable } from './options.js';

export interface ChangeOptions {
  /** With `false`, resolves once the change is announced, while the data has yet to move. */
  wait?: boolean | undefined;
  /** Told of the change as soon as it is announced, and then how far the data has moved. */
  onProgress?: ((movement: MovementReport, change: ChangeReport) => void) | undefined;
  /** Ends the wait, and not the change. */
  signal?: AbortSignal | undefined;
}

/** Most changes in a small cluster are over in a moment, so polling starts quickly and slows down. */
const FIRST_POLL_MS = 20;
const SLOWEST_POLL_MS = 250;

/** One node's state and membership. The node need not be a member. */
export class NodeControl {
  constructor(private readonly requests: Requests) {}

  async state(options: Abortable = {}): Promise<NodeReport & { backup?: BackupReport }> {
    checkOptions(options, 'state', ['signal']);
    const requests = withSignal(this.requests, options.signal);
    const { backup, ...report } = await requests.json<NodeReport & { backup?: BackupState }>({ verb: 'STATE' });
    return { ...report, backup: backup && backupReportOf(backup) };
  }

  /** `force` lets a node with a lost disk join even where that gives up data. */
  join(options: ChangeOptions & { force?: boolean | undefined } = {}): Promise<ChangeReport> {
    return this.#change({ verb: 'JOIN', options: { force: options.force } }, options);
  }

  leave(options: ChangeOptions = {}): Promise<ChangeReport> {
    return this.#change({ verb: 'LEAVE' }, options);
  }

  /** Has this node remove a dead member. `force` goes on even where that may lose writes. */
  evict(node: string, options: ChangeOptions & { force?: boolean | undefined } = {}): Promise<ChangeReport> {
    return this.#change({ verb: 'EVICT', operands: [node], options: { force: options.force } }, options);
  }

  async #change(call: Call, options: ChangeOptions): Promise<ChangeReport> {
    const known = ['wait', 'onProgress', 'signal', ...Object.keys(call.options ?? {})];
    checkOptions(options, call.verb.toLowerCase(), known);
    const change = await this.requests.json<ChangeReport>({ ...call, changes: true, patient: true });
    // Even if nothing changed: the same change, asked for earlier, may still be under way.
    for (let pauseMs = FIRST_POLL_MS; options.wait !== false; pauseMs = Math.min(pauseMs * 1.2, SLOWEST_POLL_MS)) {
      const movement = await this.requests.json<MovementReport>({ verb: 'MOVEMENT' });
      options.onProgress?.(movement, change);
      const { finished, warning, incomplete } = movement;
      if (finished) return { ...change, ...(warning && { warning }), ...(incomplete && { incomplete }) };
      await sleep(pauseMs, undefined, { signal: options.signal });
    }
    return change;
  }
}
