// Who may log in, and which certificates are revoked. Every node keeps the whole `UserTable` in its `TableFile`, so a
// login asks no other node. This file changes the table, and `TableGossip` brings each change to the other nodes.
// What a user may then do is decided in api/operations/.
import { X509Certificate } from 'node:crypto';
import type { Levels } from '../membership/levels.js';
import type { LocalNode } from '../membership/state/local-node-state.js';
import type { AccessPoint } from '../protocol/access-point.js';
import type { S3Credentials, UserDescription } from '../protocol/users.js';
import { keysEndedWith } from '../runtime/credentials.js';
import { AccessError, StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import type { Logger } from '../runtime/logger.js';
import type { Random } from '../runtime/random.js';
import type { TlsFacts } from '../transport/network.js';
import type { TableFile } from './table-file.js';
import type { TableGossip } from './table-gossip.js';
import { sha256, type TableContent, type User } from './user-table.js';

const SECRET_BYTES = 32;
const S3_KEY_ID_BYTES = 9;

/** A user, or an administrator: the holder of a certificate, or anybody at all while the cluster is open. */
export type Principal = User | 'certificate' | 'anybody';

/**
 * `tls` is that of the connection which asks. It shows what the caller would lock itself out of. `by` is who asks, and
 * is checked again once the tables of a majority are known, since this node may not have heard of its removal.
 */
export interface UserControl {
  /** Resolves to the new secret, which is kept nowhere. */
  add(user: UserDescription, tls: TlsFacts | undefined, by?: Principal): Promise<string>;
  /** Gives this node's own table if no majority answers. */
  list(tls?: TlsFacts, by?: Principal): Promise<UserDescription[]>;
  /** Resolves to the members that have yet to hear of it, as `revoke` does. */
  remove(name: string, tls: TlsFacts | undefined, by?: Principal): Promise<AccessPoint[]>;
  /** Gives the user an S3 key in place of any that it has. No other call returns one. */
  newS3Key(name: string, tls: TlsFacts | undefined, by?: Principal): Promise<S3Credentials>;
  /** Takes a certificate in PEM or DER form. Those that it has replaced end with it. */
  revoke(certificate: Buffer, tls: TlsFacts | undefined, by?: Principal): Promise<AccessPoint[]>;
  /** Throws unless the caller may change who is a member, which would outlast the news of its removal. */
  confirm(tls: TlsFacts | undefined, by?: Principal): Promise<void>;
}

export interface UsersParts {
  localNode: LocalNode<'coordinates' | 'mistake'>;
  levels: Levels;
  file: TableFile;
  gossip: Pick<TableGossip, 'spread' | 'compare'>;
  random: Random;
  logger: Logger;
}

/** Each change first reads the tables of a majority of the members, and is done once a majority has it on disk. */
export class Users implements UserControl {
  readonly #underWay = new Set<Promise<unknown>>();

  constructor(private readonly parts: UsersParts) {}

  add(description: UserDescription, tls: TlsFacts | undefined, by?: Principal): Promise<string> {
    return this.#track(this.#add(description, tls, by));
  }

  remove(name: string, tls: TlsFacts | undefined, by?: Principal): Promise<AccessPoint[]> {
    return this.#track(this.#remove(name, tls, by));
  }

  /** Resolves once the additions and removals that are under way at this node have ended. */
  changesOver(): Promise<unknown> {
    return Promise.allSettled(this.#underWay);
  }

  #track<T>(change: Promise<T>): Promise<T> {
    this.#underWay.add(change);
    return change.finally(() => this.#underWay.delete(change));
  }

  async #add(description: UserDescription, tls: TlsFacts | undefined, by?: Principal): Promise<string> {
    const { file, gossip, random, logger } = this.parts;
    const { name, role } = description;
    await this.#learnLatest(tls, by);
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
    // The first user ends the rights of anybody, and so of the very caller that adds it.
    const isEntitled = by === 'anybody' || this.#isEntitled(tls, by);
    // Of two nodes that add one name at once, at least one has now seen the other's user, as their majorities overlap.
    if (isMajority && isEntitled && file.table.named(name).every((user) => user.hash === hash)) {
      logger.info({ user: name, role }, 'added a user');
      return secret;
    }
    // Nobody will learn this secret, and a first user without one would lock everybody out.
    file.merge({ removed: [hash] });
    await gossip.spread();
    if (!isEntitled) throw rightsEnded();
    throw isMajority ? nameTaken(name) : new StoreError('UNAVAILABLE', `The user was not added: ${account} Try again.`);
  }

  async list(tls?: TlsFacts, by?: Principal): Promise<UserDescription[]> {
    const { localNode, file, gossip } = this.parts;
    if (localNode.mistake) throw new StoreError('NOT_MEMBER', localNode.mistake);
    if (localNode.coordinates) await gossip.spread();
    if (!this.#isEntitled(tls, by)) throw rightsEnded();
    const users = file.table.users.map(({ name, role, prefixes }) => ({ name, role, prefixes }));
    return users.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  async #remove(name: string, tls: TlsFacts | undefined, by?: Principal): Promise<AccessPoint[]> {
    await this.#learnLatest(tls, by);
    const { table } = this.parts.file;
    const named = table.named(name);
    if (named.length === 0) throw noSuchUser();
    const rest = table.users.filter((user) => user.name !== name);
    if (!tls && rest.length > 0 && named.some(isAdmin) && !rest.some(isAdmin)) {
      throw refusal(
        `${name} is the last admin of a cluster without --certs. Add another, or remove the other users first.`,
      );
    }
    const unreached = await this.#commit({ removed: named.map(({ hash }) => hash) });
    this.parts.logger.info({ user: name }, 'removed a user');
    return unreached;
  }

  async newS3Key(name: string, tls: TlsFacts | undefined, by?: Principal): Promise<S3Credentials> {
    const { levels, file, random, logger } = this.parts;
    await this.#learnLatest(tls, by);
    levels.require('S3 keys');
    const [user, namesake] = file.table.named(name);
    if (!user) throw noSuchUser();
    if (namesake) {
      throw new StoreError('CONFLICT', `Merged clusters each had a user named ${name}. Remove it, and add it again.`);
    }
    const id = `RS${random.bytes(S3_KEY_ID_BYTES).toString('hex').toUpperCase()}`;
    const secret = random.bytes(SECRET_BYTES).toString('hex');
    const generation = (file.table.content.s3Keys?.find((key) => key.user === user.hash)?.generation ?? 0) + 1;
    await this.#commit({ s3Keys: [{ user: user.hash, generation, id, secret }] });
    if (!this.#isEntitled(tls, by)) throw rightsEnded();
    if (!file.table.s3Key(id)) {
      throw new StoreError('CONFLICT', `${name} was removed, or was given another S3 key at the same moment.`);
    }
    logger.info({ user: name }, 'gave a user a new S3 key');
    return { accessKeyId: id, secretAccessKey: secret };
  }

  async revoke(bytes: Buffer, tls: TlsFacts | undefined, by?: Principal): Promise<AccessPoint[]> {
    const certificate = parseCertificate(bytes);
    const keyHashes = keysEndedWith(certificate);
    const ends = (keyHash: string | undefined): boolean => keyHash !== undefined && keyHashes.includes(keyHash);
    if (ends(tls?.peerKeyHash)) {
      throw refusal(
        'That is the certificate that you are using, or its renewal. Make another with `store certs <dir> --client NAME`, and use that.',
      );
    }
    if (ends(tls?.ownKeyHash))
      throw refusal("That is this node's own certificate, or its renewal. Ask a node that has another.");
    if (certificate.ca) throw refusal("That is an authority's certificate. Name the cert.pem of a client or a node.");
    await this.#learnLatest(tls, by);
    const added = keyHashes.filter((keyHash) => !this.parts.file.table.isRevoked(keyHash));
    if (added.length > 0) this.#requireRoom(added.length);
    const unreached = await this.#commit({ revoked: keyHashes });
    this.parts.logger.info({ subject: certificate.subject, keyHashes }, 'revoked a certificate');
    return unreached;
  }

  /**
   * Without a majority nobody can tell a removed administrator from one who recovers the cluster. Then it takes the node's
   * own key, whose holder could be the node anyway. Without certificates anybody could, so nothing more is asked.
   */
  async confirm(tls: TlsFacts | undefined, by?: Principal): Promise<void> {
    const { localNode, gossip } = this.parts;
    if (!localNode.coordinates || localNode.view.log.members.length === 0) return;
    const { isMajority, account } = await gossip.compare();
    if (!this.#isEntitled(tls, by)) throw rightsEnded();
    if (isMajority || !tls || tls.peerKeyHash === tls.ownKeyHash) return;
    const problem = `Nothing was changed, because ${localNode.address} cannot check your rights: ${account}`;
    const advice = "Start one, or ask another node. If they are gone for good, give this node's own folder as --certs.";
    throw new StoreError('UNAVAILABLE', `${problem} ${advice}`);
  }

  async #learnLatest(tls: TlsFacts | undefined, by: Principal | undefined): Promise<void> {
    const { localNode, gossip } = this.parts;
    if (!localNode.coordinates || localNode.mistake)
      throw new StoreError('NOT_MEMBER', localNode.mistake ?? `${localNode.address} is not a member. Ask a member.`);
    const { isMajority, account } = await gossip.spread();
    if (!isMajority)
      throw new StoreError('UNAVAILABLE', `Nothing was changed: ${account} Start one, or ask another node.`);
    if (!this.#isEntitled(tls, by)) throw rightsEnded();
  }

  #isEntitled(tls: TlsFacts | undefined, by: Principal | undefined): boolean {
    const { table } = this.parts.file;
    if (tls?.peerKeyHash !== undefined && table.isRevoked(tls.peerKeyHash)) return false;
    return typeof by === 'object' ? table.has(by) : by !== 'anybody' || table.users.length === 0;
  }

  async #commit(change: Partial<TableContent>): Promise<AccessPoint[]> {
    this.parts.file.merge(change);
    const { isMajority, account, unreached } = await this.parts.gossip.spread();
    if (isMajority) return unreached;
    const advice = 'The others learn of it when they are back, unless those that have it lose their disks first.';
    throw new StoreError('OUTCOME_UNKNOWN', `The change holds on some members only: ${account} ${advice}`);
  }

  /** A removal is never refused for room, so each user counts as the removal that it may become. */
  #requireRoom(entries = 1): void {
    const { users, removed, revoked } = this.parts.file.table.content;
    if (users.length + removed.length + revoked.length + entries <= LIMITS.userTableEntries) return;
    const problem = `The cluster has had ${LIMITS.userTableEntries} users and revoked certificates, which is its limit.`;
    throw new StoreError('TOO_LARGE', `${problem} The guide to users says how to start the table afresh.`);
  }
}

const isAdmin = ({ role }: UserDescription): boolean => role === 'admin';
const refusal = (message: string): StoreError => new StoreError('NOT_ALLOWED', message);

function rightsEnded(): AccessError {
  return new AccessError('login', 'Your rights have ended, as this node has just learned. Log in as an admin.');
}

/** The name is left out, because a secret that is typed in its place has the form of one. */
function noSuchUser(): StoreError {
  return new StoreError('NOT_FOUND', 'There is no user of that name. "user list" lists them.');
}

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
