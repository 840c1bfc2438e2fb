// Who may log in, and which certificates are revoked. Every node keeps the whole `UserTable` in its `TableFile`, so a
// login asks no other node. This file changes the table, and `TableGossip` brings each change to the other nodes.
// What a user may then do is decided in api/operations/.
import { X509Certificate } from 'node:crypto';
import type { Levels } from '../membership/levels.js';
import type { LocalNode } from '../membership/state/local-node-state.js';
import type { UserDescription } from '../protocol/users.js';
import { keyHashOf } from '../runtime/credentials.js';
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import type { Logger } from '../runtime/logger.js';
import type { Random } from '../runtime/random.js';
import type { TlsFacts } from '../transport/network.js';
import type { TableFile } from './table-file.js';
import type { TableGossip } from './table-gossip.js';
import { sha256, type TableContent } from './user-table.js';

const SECRET_BYTES = 32;

/** `tls` is that of the connection which asks. It shows what the caller would lock itself out of. */
export interface UserControl {
  /** Resolves to the new secret, which is kept nowhere. */
  add(user: UserDescription, tls: TlsFacts | undefined): Promise<string>;
  /** Gives this node's own table if no majority answers. */
  list(): Promise<UserDescription[]>;
  remove(name: string, tls: TlsFacts | undefined): Promise<void>;
  /** Takes a certificate in PEM or DER form. */
  revoke(certificate: Buffer, tls: TlsFacts | undefined): Promise<void>;
}

export interface UsersParts {
  localNode: LocalNode<'coordinates'>;
  levels: Levels;
  file: TableFile;
  gossip: Pick<TableGossip, 'spread'>;
  random: Random;
  logger: Logger;
}

/** Each change first reads the tables of a majority of the members, and is done once a majority has it on disk. */
export class Users implements UserControl {
  readonly #underWay = new Set<Promise<unknown>>();

  constructor(private readonly parts: UsersParts) {}

  add(description: UserDescription, tls: TlsFacts | undefined): Promise<string> {
    return this.#track(this.#add(description, tls));
  }

  remove(name: string, tls: TlsFacts | undefined): Promise<void> {
    return this.#track(this.#remove(name, tls));
  }

  /** Resolves once the additions and removals that are under way at this node have ended. */
  changesOver(): Promise<unknown> {
    return Promise.allSettled(this.#underWay);
  }

  #track<T>(change: Promise<T>): Promise<T> {
    this.#underWay.add(change);
    return change.finally(() => this.#underWay.delete(change));
  }

  async #add(description: UserDescription, tls: TlsFacts | undefined): Promise<string> {
    const { file, gossip, random, logger } = this.parts;
    const { name, role } = description;
    await this.#learnLatest();
    const { users } = file.table;
    if (file.table.named(name).length > 0) throw nameTaken(name);
    if (!tls && role !== 'admin' && !users.some(isAdmin)) {
      throw refusal(
        'Without --certs the first user must be an admin, or nobody could manage the cluster. Add one first.',
      );
    }
    if (users.length >= LIMITS.users) {
      throw new StoreError('TOO_LARGE', `A cluster may have ${LIMITS.users} users at most. Remove one first.`);
    }
    this.#requireRoom();

    const secret = random.bytes(SECRET_BYTES).toString('hex');
    const hash = sha256(secret).toString('hex');
    file.merge({ users: [{ ...description, hash }] });
    const { isMajority, account } = await gossip.spread();
    // Of two nodes that add one name at once, at least one has now seen the other's user, as their majorities overlap.
    if (isMajority && file.table.named(name).every((user) => user.hash === hash)) {
      logger.info({ user: name, role }, 'added a user');
      return secret;
    }
    // Nobody will learn this secret, and a first user without one would lock everybody out.
    file.merge({ removed: [hash] });
    await gossip.spread();
    throw isMajority ? nameTaken(name) : new StoreError('UNAVAILABLE', `The user was not added: ${account} Try again.`);
  }

  async list(): Promise<UserDescription[]> {
    const { localNode, file, gossip } = this.parts;
    if (localNode.coordinates) await gossip.spread();
    const users = file.table.users.map(({ name, role, prefixes }) => ({ name, role, prefixes }));
    return users.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  async #remove(name: string, tls: TlsFacts | undefined): Promise<void> {
    await this.#learnLatest();
    const { table } = this.parts.file;
    const named = table.named(name);
    if (named.length === 0)
      throw new StoreError('NOT_FOUND', `There is no user named ${name}. "user list" lists them.`);
    const rest = table.users.filter((user) => user.name !== name);
    if (!tls && rest.length > 0 && named.some(isAdmin) && !rest.some(isAdmin)) {
      throw refusal(
        `${name} is the last admin of a cluster without --certs. Add another, or remove the other users first.`,
      );
    }
    await this.#commit({ removed: named.map(({ hash }) => hash) });
    this.parts.logger.info({ user: name }, 'removed a user');
  }

  async revoke(bytes: Buffer, tls: TlsFacts | undefined): Promise<void> {
    const certificate = parseCertificate(bytes);
    const keyHash = keyHashOf(certificate);
    if (keyHash === tls?.peerKeyHash) {
      throw refusal(
        'That is the certificate that you are using. Make another with `store certs <dir> --client NAME`, and use that.',
      );
    }
    if (keyHash === tls?.ownKeyHash) throw refusal("That is this node's own certificate. Ask a node that has another.");
    if (certificate.ca) throw refusal("That is an authority's certificate. Name the cert.pem of a client or a node.");
    await this.#learnLatest();
    if (!this.parts.file.table.isRevoked(keyHash)) this.#requireRoom();
    await this.#commit({ revoked: [keyHash] });
    this.parts.logger.info({ subject: certificate.subject, keyHash }, 'revoked a certificate');
  }

  async #learnLatest(): Promise<void> {
    const { localNode, gossip } = this.parts;
    if (!localNode.coordinates)
      throw new StoreError('NOT_MEMBER', `${localNode.address} is not a member. Ask a member.`);
    const { isMajority, account } = await gossip.spread();
    if (!isMajority) throw new StoreError('UNAVAILABLE', `Nothing was changed: ${account} Start one, or evict it.`);
  }

  async #commit(change: Partial<TableContent>): Promise<void> {
    this.parts.file.merge(change);
    const { isMajority, account } = await this.parts.gossip.spread();
    if (isMajority) return;
    const advice = 'The others learn of it when they are back, unless those that have it lose their disks first.';
    throw new StoreError('OUTCOME_UNKNOWN', `The change holds on some members only: ${account} ${advice}`);
  }

  /** A removal is never refused for room, so each user counts as the removal that it may become. */
  #requireRoom(): void {
    const { users, removed, revoked } = this.parts.file.table.content;
    if (users.length + removed.length + revoked.length < LIMITS.userTableEntries) return;
    const problem = `The cluster has had ${LIMITS.userTableEntries} users and revoked certificates, which is its limit.`;
    throw new StoreError('TOO_LARGE', `${problem} The guide to users says how to start the table afresh.`);
  }
}

const isAdmin = ({ role }: UserDescription): boolean => role === 'admin';
const refusal = (message: string): StoreError => new StoreError('NOT_ALLOWED', message);

function nameTaken(name: string): StoreError {
  return new StoreError('CONFLICT', `There is a user named ${name} already. Remove it first, or choose another name.`);
}

function parseCertificate(bytes: Buffer): X509Certificate {
  try {
    return new X509Certificate(bytes);
  } catch {
    throw new StoreError('MALFORMED', 'That is not a certificate. Name the cert.pem of a client or a node.');
  }
}
