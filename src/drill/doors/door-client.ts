import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { pick, type Random } from '../../runtime/random.js';
import type { NodeProcess } from '../node-process.js';
import { addressOf, type Door } from './door.js';
import { HttpDoor } from './http-door.js';
import { openLibraryDoor } from './library-door.js';
import { RedisDoor, ScriptDoor } from './redis-doors.js';

export const DOORS = ['library', 'http', 'redis', 'lua'] as const;
export type DoorName = (typeof DOORS)[number];

/** Any other error is a fault of the store, whatever has happened to a node. */
const EXPECTED_ERRORS = new Set(['UNAVAILABLE', 'NOT_MEMBER', 'OUTCOME_UNKNOWN', 'CONFLICT']);

/** A client of one door, which connects to one of its nodes whenever it has no connection. */
export class DoorClient {
  acknowledged = 0;
  /** The first error that no fault explains. */
  problem: string | undefined;
  #door: Promise<Door> | undefined;
  #node: NodeProcess;

  constructor(
    readonly door: DoorName,
    readonly nodes: readonly NodeProcess[],
    readonly random: Random,
  ) {
    this.#node = pick(random, nodes)!;
  }

  /** The library goes to any node, whichever it asked first. */
  get name(): string {
    return this.door === 'library' ? this.door : `${this.door} at ${this.#node.accessPoint}`;
  }

  async use<T>(request: (door: Door) => Promise<T>): Promise<T> {
    const opening = (this.#door ??= this.#open());
    try {
      const result = await request(await opening);
      this.acknowledged++;
      return result;
    } catch (error) {
      const code = codeOf(error) ?? '';
      if (!EXPECTED_ERRORS.has(code)) this.problem ??= `a request by ${this.name} failed: ${messageOf(error)}`;
      // The library has to get over a failure by itself.
      if (code !== 'CONFLICT' && this.door !== 'library') await this.disconnect();
      throw error;
    }
  }

  async disconnect(): Promise<void> {
    const opening = this.#door;
    this.#door = undefined;
    this.#node = pick(this.random, this.nodes)!;
    await (await opening?.catch(() => undefined))?.close();
  }

  async #open(): Promise<Door> {
    if (this.door === 'http') return new HttpDoor(addressOf(this.#node, '--http-port'));
    if (this.door === 'redis') return new RedisDoor(addressOf(this.#node, '--resp-port'));
    if (this.door === 'lua') return new ScriptDoor(addressOf(this.#node, '--resp-port'));
    return openLibraryDoor(this.nodes.map(({ accessPoint }) => accessPoint)).catch((cause: unknown) => {
      this.#door = undefined;
      throw new StoreError('UNAVAILABLE', messageOf(cause), { cause });
    });
  }
}
