import { quote } from '../../protocol/request.js';
import { ROLES, type Role } from '../../protocol/users.js';
import { AccessError } from '../../runtime/errors.js';
import type { Currency } from '../../users/table-check.js';
import type { Principal } from '../../users/users.js';

const EVERYTHING = [Buffer.alloc(0)];

/** On what a grant rests. Without a `currency` it holds whatever the other members know. */
export interface Basis {
  principal?: Principal;
  currency?: Pick<Currency, 'requireCompared'>;
}

/** What one caller may do: its role, and the prefixes of the keys and backup names that it may touch. */
export class Grant {
  /** The prefixes are in byte order, and none begins with another. */
  readonly #prefixes: readonly Buffer[];
  readonly #rank: number;

  /** A caller without a role has not logged in. A caller without prefixes may touch every name. */
  constructor(
    private readonly user: string,
    readonly role: Role | undefined,
    prefixes: readonly Buffer[] = [],
    readonly basis: Basis = {},
  ) {
    const sorted = prefixes.toSorted((a, b) => a.compare(b));
    const outermost = sorted.filter((prefix, at) => !sorted.slice(0, at).some((other) => begins(prefix, other)));
    this.#prefixes = outermost.length > 0 ? outermost : EVERYTHING;
    this.#rank = role ? ROLES.indexOf(role) : -1;
  }

  get coversEverything(): boolean {
    return this.#prefixes[0]!.length === 0;
  }

  covers(name: Buffer): boolean {
    return this.#prefixes.some((prefix) => begins(name, prefix));
  }

  /** The prefixes, in byte order, of the names that begin with `prefix` and that the caller may touch. */
  within(prefix: Buffer = EVERYTHING[0]!): Buffer[] {
    return this.covers(prefix) ? [prefix] : this.#prefixes.filter((own) => begins(own, prefix));
  }

  /** Throws unless the caller has at least this role, and may touch the name if one is given. */
  require(role: Role, name?: Buffer): void {
    if (!this.role) throw notLoggedIn();
    this.basis.currency?.requireCompared();
    if (this.#rank < ROLES.indexOf(role)) {
      const message = `This needs the role ${role}, and the user ${this.user} has the role ${this.role}.`;
      throw new AccessError('permission', `${message} Log in as another user.`);
    }
    if (name && !this.covers(name)) throw this.outside(quote(name.toString('latin1')));
  }

  /** As `require`, but an admin passes at a node that reaches no majority, since it is the one to restore that. */
  requireToRecover(role: Role): void {
    if (this.role !== 'admin') this.require(role);
  }

  outside(what: string): AccessError {
    const prefixes = this.#prefixes.map((prefix) => quote(prefix.toString('latin1'))).join(' or ');
    return new AccessError(
      'permission',
      `The user ${this.user} may use only names that begin with ${prefixes}, not ${what}.`,
    );
  }
}

export const STRANGER = new Grant('', undefined);

export function notLoggedIn(): AccessError {
  return new AccessError('login', 'Authentication required. This cluster has users: log in with a name and a secret.');
}

export function begins(name: Buffer, prefix: Buffer): boolean {
  return name.length >= prefix.length && prefix.compare(name, 0, prefix.length) === 0;
}
