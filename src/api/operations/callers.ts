import type { AccessReport } from '../../protocol/reports.js';
import type { Clock } from '../../runtime/clock.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Logger } from '../../runtime/logger.js';
import type { Connection } from '../../transport/network.js';
import type { Currency } from '../../users/table-check.js';
import type { TableFile } from '../../users/table-file.js';
import type { User } from '../../users/user-table.js';
import { Caller, type Identity, type Reception } from './caller.js';
import { checkedOperations } from './checked-operations.js';
import { Grant, STRANGER } from './grant.js';
import type { NodeOperations, Operations } from './operations.js';

export interface CallersParts {
  node: NodeOperations;
  users: Pick<TableFile, 'table' | 'changes'>;
  currency: Currency;
  /** Resolves once this node has finished the changes to users that it is making. */
  changesOver(): Promise<unknown>;
  clock: Clock;
  warn: Logger['warn'];
}

/** The clients of all ports, and their only way to the node's operations. */
export class Callers {
  #failedLogins = 0;
  readonly #all = new Set<Caller>();
  /** The oldest comes first. */
  readonly #strangers = new Set<Caller>();
  readonly #shared: Record<Exclude<Identity, User>, Operations>;
  readonly #ofUsers = new WeakMap<User, Operations>();
  readonly #reception: Reception;

  constructor(private readonly parts: CallersParts) {
    const { node, users, currency, clock, warn } = parts;
    this.#shared = {
      anybody: checkedOperations(node, new Grant('', 'admin', [], { principal: 'anybody' })),
      certificate: checkedOperations(node, new Grant('', 'admin', [], { principal: 'certificate', currency })),
      // It could read the disk anyway, and must be able to reach the last copy standing.
      'own-certificate': checkedOperations(node, new Grant('', 'admin', [], { principal: 'certificate' })),
      stranger: checkedOperations(node, STRANGER),
    };
    this.#reception = {
      clock,
      currency,
      table: () => users.table,
      isOutside: () => node.cluster.ring().members.length === 0,
      operationsOf: (identity) => this.#operationsOf(identity),
      changesOver: () => parts.changesOver(),
      failed: (remote) => {
        // The name stays out of the log, because people paste secrets into the wrong field.
        warn({ remote, failedLogins: ++this.#failedLogins }, 'refused a wrong user name or secret');
      },
      noteStranger: (caller, isStranger) => this.#strangers[isStranger ? 'add' : 'delete'](caller),
      forget: (caller) => {
        this.#all.delete(caller);
        this.#strangers.delete(caller);
      },
    };
    users.changes.listen(() => this.#all.forEach((caller) => caller.review()));
  }

  admit(connection: Connection): Caller {
    const caller = new Caller(connection, this.#reception);
    this.#all.add(caller);
    // The oldest stranger gives way, so that silent connections cannot take all the places of clients.
    if (this.#strangers.size > LIMITS.strangers) this.#strangers.values().next().value!.expel();
    return caller;
  }

  report(): AccessReport {
    const { users, revoked } = this.parts.users.table.content;
    return { users: users.length, revokedCertificates: revoked.length, failedLogins: this.#failedLogins };
  }

  #operationsOf(identity: Identity): Operations {
    if (typeof identity === 'string') return this.#shared[identity];
    let operations = this.#ofUsers.get(identity);
    if (!operations) {
      const prefixes = identity.prefixes.map((prefix) => Buffer.from(prefix));
      const basis = { principal: identity, currency: this.parts.currency };
      operations = checkedOperations(this.parts.node, new Grant(identity.name, identity.role, prefixes, basis));
      this.#ofUsers.set(identity, operations);
    }
    return operations;
  }
}

/** Returns a function that builds something, such as a table of commands, once for each user's operations. */
export function oncePerUser<T>(build: (operations: Operations) => T): (operations: Operations) => T {
  const built = new WeakMap<Operations, T>();
  return (operations) => {
    let thing = built.get(operations);
    if (thing === undefined) built.set(operations, (thing = build(operations)));
    return thing;
  };
}
