import { StoreError } from '../../../runtime/errors.js';
import { shown, type BytePath, type OnWarning } from './entry.js';

const LOSSES_NAMED = 5;

/** A file's content throws this after the bytes that come before a lost run. */
export class LostContent extends StoreError {
  constructor(path: BytePath, cause: unknown) {
    super('DAMAGED', `Chunks of ${shown(path)} are lost. Restore to a folder with --force to get the rest.`, { cause });
  }
}

/** What a restore wanted and cannot have, because chunks are lost. Each is told at once, and the first few are kept. */
export class Losses {
  /** Runs are lost, whether or not anything in them was wanted. */
  areRunsLost = false;
  readonly #named: string[] = [];
  #count = 0;

  constructor(private readonly onWarning?: OnWarning) {}

  add(what: string): void {
    this.areRunsLost = true;
    if (this.#count++ < LOSSES_NAMED) this.#named.push(what);
    this.onWarning?.(`Lost: ${what}.`);
  }

  /** The names of these entries were in the lost chunks too. A backup has its paths in order. */
  addBetween(previous: BytePath, next: BytePath | undefined): void {
    const bounds = [previous && `after ${shown(previous)}`, next && `before ${shown(next)}`];
    this.add(`whatever came ${bounds.filter(Boolean).join(' and ') || 'in the folder'}`);
  }

  /** Throws if anything is lost. */
  check(outcome: string): void {
    if (this.#count === 0) return;
    const more = this.#count > this.#named.length ? `, and ${this.#count - this.#named.length} more` : '';
    throw new StoreError('DAMAGED', `Chunks are lost, and with them ${this.#named.join(', ')}${more}. ${outcome}`);
  }
}
