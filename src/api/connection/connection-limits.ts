import { StoreError } from '../../runtime/errors.js';
import type { DescriptorBudget } from '../../runtime/descriptors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Logger } from '../../runtime/logger.js';
import type { Connection } from '../../transport/network.js';

/** The HTTP and Redis ports leave this part of the clients' places to the store port, so that an operator still gets in. */
const STORE_PORT_SHARE = 1 / 8;

/** The connections of all ports of a node. */
export class ConnectionLimits {
  /** Maps each client's connection to its port. */
  readonly #clients = new Map<Connection, object>();
  readonly #perApi = new Map<object, number>();
  /** The connections that have no place, oldest first, each with what to do before it is dropped. */
  readonly #spare = new Map<Connection, (() => void) | undefined>();

  constructor(
    private readonly budget: DescriptorBudget,
    private readonly warn: Logger['warn'],
  ) {}

  /** Gives the connection a client's place, or returns why there is none. */
  seat(connection: Connection, api: object, isStorePort: boolean): StoreError | undefined {
    const atApi = this.#perApi.get(api) ?? 0;
    if (atApi >= LIMITS.connections)
      return this.#full(`This port has ${atApi} client connections, which is its limit.`);
    const { clients, limit } = this.budget;
    if (this.#clients.size >= clients * (isStorePort ? 1 : 1 - STORE_PORT_SHARE)) {
      const count = `The node has ${this.#clients.size} client connections`;
      return this.#full(`${count}, which is all that its limit of ${limit} open files (ulimit -n) allows.`);
    }
    this.#clients.set(connection, api);
    this.#perApi.set(api, atApi + 1);
    return undefined;
  }

  /** Keeps a connection that has no place open for a moment. If there are too many of those, the oldest is dropped. */
  spare(connection: Connection, beforeDrop?: () => void): void {
    for (const [oldest, beforeItDrops] of this.#spare) {
      if (this.#spare.size < this.budget.spare) break;
      this.#spare.delete(oldest);
      beforeItDrops?.();
      oldest.destroy();
    }
    this.#spare.set(connection, beforeDrop);
  }

  /** Frees the place of a connection that has closed, or has turned out to come from a node. */
  forget(connection: Connection): void {
    const api = this.#clients.get(connection);
    if (api) this.#perApi.set(api, this.#perApi.get(api)! - 1);
    this.#clients.delete(connection);
    this.#spare.delete(connection);
  }

  #full(reason: string): StoreError {
    this.warn({ reason }, 'has no room for more clients');
    return new StoreError('UNAVAILABLE', `${reason} Close some, or share them.`);
  }
}
