import { sleep, type Clock, type Timer } from '../../runtime/clock.js';
import { AccessError, StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Connection, TlsFacts } from '../../transport/network.js';
import type { Currency } from '../../users/table-check.js';
import type { User, UserTable } from '../../users/user-table.js';
import type { Principal } from '../../users/users.js';
import type { Login } from '../connection/login.js';
import { notLoggedIn } from './grant.js';
import type { Operations } from './operations.js';

/** An expelled caller has this long to read the replies to its last requests. */
const LAST_REPLIES_MS = 1000;
/** Redis clients send this name when they were given only a password. */
const DEFAULT_USER = 'default';

/** Whoever shows `own-certificate` has this node's key. */
export type Identity = Principal | 'own-certificate' | 'stranger';

/** What a caller needs from the node. */
export interface Reception {
  readonly clock: Clock;
  readonly currency: Currency;
  table(): UserTable;
  isOutside(): boolean;
  operationsOf(identity: Identity): Operations;
  /** Resolves once this node has finished the changes to users that it is making. */
  changesOver(): Promise<unknown>;
  failed(remote: string): void;
  /** Tells that the caller has begun or ceased to be a stranger. */
  noteStranger(caller: Caller, isStranger: boolean): void;
  forget(caller: Caller): void;
}

/** Whoever is at the other end of one client connection. */
export class Caller implements Login {
  /** A port reads this anew for each request. All connections of one user share the same object. */
  operations!: Operations;
  onExpel: Login['onExpel'];
  #identity: Identity | undefined;
  /** The time to log in, or the time that an expelled caller has left. */
  #deadline: Timer | undefined;
  #state: 'open' | 'expelled' | 'closed' = 'open';
  #deferred: { name: string | undefined; secret: Buffer } | undefined;
  /** The access key id with which the user has logged in, if that was at the S3 port. */
  #s3KeyId: string | undefined;
  #lastFailureAnsweredAt = -Infinity;

  constructor(
    private readonly connection: Pick<Connection, 'remote' | 'tls' | 'destroy'>,
    private readonly reception: Reception,
  ) {
    this.onExpel = () => connection.destroy();
    this.logOut();
  }

  get tls(): TlsFacts | undefined {
    return this.connection.tls;
  }

  get isStranger(): boolean {
    return this.#identity === 'stranger';
  }

  get clusterHasUsers(): boolean {
    return this.reception.table().users.length > 0;
  }

  comparison(): Promise<void> | undefined {
    return this.isStranger || this.#identity === 'anybody' ? undefined : this.reception.currency.comparison();
  }

  logIn(name: string | undefined, secret: Buffer): Promise<StoreError> | undefined {
    if (this.#state !== 'open') return Promise.resolve(notLoggedIn());
    const user = this.#find(name, secret);
    if (user) return void this.#become(user);

    const message = this.clusterHasUsers
      ? 'The user name or the secret is wrong, or the user was removed.'
      : 'This cluster has no users, so connect without a name and a secret.';
    return this.#fail().then(() => {
      // The user may have been added while this node was away. Its client should then try again, and not give up.
      const isUnsure = this.#find(name, secret) || (this.clusterHasUsers && !this.reception.currency.isCompared);
      return isUnsure
        ? new StoreError('UNAVAILABLE', 'This node cannot tell yet whether the secret is right. Try again.')
        : new AccessError('secret', message);
    });
  }

  /**
   * Logs in with an S3 key, and resolves to its secret, which the signatures of a body's chunks need too. `isSignedWith`
   * checks the request against that secret. A failure leaves the caller a stranger, and throws late: an AccessError with
   * the reason `login` for an unknown id, or `secret` for a wrong signature. UNAVAILABLE says that this node cannot tell.
   */
  async logInWithS3Key(accessKeyId: string, isSignedWith: (secret: string) => boolean): Promise<string> {
    const { currency } = this.reception;
    await currency.comparison();
    if (this.#state !== 'open') throw new StoreError('UNAVAILABLE', 'This connection is closing. Connect again.');
    const found = currency.isCompared ? this.reception.table().s3Key(accessKeyId) : undefined;
    if (found && isSignedWith(found.secret)) {
      this.#become(found.user, accessKeyId);
      return found.secret;
    }
    this.#become('stranger');
    currency.requireCompared();
    await this.#fail();
    throw found
      ? new AccessError('secret', 'The signature does not match. Check the secret access key.')
      : new AccessError('login', 'The access key id is unknown, or was replaced. "user s3-key NAME" makes a new one.');
  }

  /**
   * An admin who tells a new node to join logs in before that node knows of any user. The caller is an administrator
   * there anyway, so the login is accepted, and is checked when the users arrive. Returns whether this is that case.
   */
  deferLogIn(name: string | undefined, secret: Buffer): boolean {
    const isAdministrator = typeof this.#identity === 'string' && !this.isStranger;
    if (!isAdministrator || this.clusterHasUsers || !this.reception.isOutside()) return false;
    this.#deferred = { name, secret };
    return true;
  }

  /** Goes back to what the connection itself has shown, such as a certificate. */
  logOut(): void {
    if (this.#state === 'open') this.#become(this.#identityOfConnection());
  }

  /** Expels the caller if the table, as it is now, no longer gives it what it has. */
  review(): void {
    const identity = this.#identity;
    if (identity === 'stranger') return;
    if (this.#deferred && this.clusterHasUsers) {
      const user = this.#find(this.#deferred.name, this.#deferred.secret);
      this.#deferred = undefined;
      return user ? this.#become(user) : this.expel();
    }
    const table = this.reception.table();
    const holds = typeof identity === 'object' ? table.has(identity) : this.#identityOfConnection() === identity;
    if (!holds || (this.#s3KeyId !== undefined && !table.s3Key(this.#s3KeyId))) this.expel();
  }

  expel(): void {
    if (this.#state !== 'open') return;
    this.#become('stranger');
    this.#leave('expelled');
    this.onExpel(notLoggedIn());
    // Adding the first user expels the very caller that waits for the secret.
    void this.reception.changesOver().then(() => {
      if (this.#state === 'closed') return;
      this.#deadline = this.reception.clock.after(LAST_REPLIES_MS, () => this.connection.destroy());
    });
  }

  close(): void {
    this.#leave('closed');
  }

  /** Counts a failed login, and resolves when it may be answered. */
  #fail(): Promise<void> {
    const { clock } = this.reception;
    this.reception.failed(this.connection.remote);
    // The waits add up, so that attempts in a pipeline are no faster than attempts in turn.
    this.#lastFailureAnsweredAt = Math.max(this.#lastFailureAnsweredAt, clock.now()) + LIMITS.failedLoginMs;
    return sleep(clock, this.#lastFailureAnsweredAt - clock.now());
  }

  /** A secret that was kept in a file often comes with its line end, or a byte order mark. No secret has either. */
  #find(typedName: string | undefined, secret: Buffer): User | undefined {
    const name = typedName?.trim();
    const user = this.reception.table().holderOf(Buffer.from(secret.toString().trim()));
    return !name || name === user?.name || name === DEFAULT_USER ? user : undefined;
  }

  #leave(state: 'expelled' | 'closed'): void {
    this.#state = state;
    this.#deadline?.cancel();
    this.reception.forget(this);
  }

  #identityOfConnection(): Identity {
    const { tls } = this.connection;
    if (!tls) return this.clusterHasUsers ? 'stranger' : 'anybody';
    if (tls.peerKeyHash === undefined) return 'stranger';
    return tls.peerKeyHash === tls.ownKeyHash ? 'own-certificate' : 'certificate';
  }

  #become(identity: Identity, s3KeyId?: string): void {
    this.#s3KeyId = s3KeyId;
    if (identity === this.#identity) return;
    this.#identity = identity;
    this.operations = this.reception.operationsOf(identity);
    this.#deadline?.cancel();
    if (this.isStranger) this.#deadline = this.reception.clock.after(LIMITS.loginMs, () => this.expel());
    this.reception.noteStranger(this, this.isStranger);
  }
}
