import { createHash, timingSafeEqual } from 'node:crypto';
import { z } from 'zod';
import { checkUser, type UserDescription } from '../protocol/users.js';

export interface User extends UserDescription {
  /** The SHA-256 of the secret, which also tells this user from an earlier one of the same name. */
  hash: string;
}

/** A user's second secret. It is kept as it is, because checking a Signature Version 4 needs the secret itself. */
export interface S3Key {
  /** The `hash` of its user. */
  user: string;
  /** Of a user's keys only the one of the highest generation counts, and among equals that with the highest id. */
  generation: number;
  id: string;
  secret: string;
}

/** The table as it is stored and sent. Each list is sorted. */
export interface TableContent {
  users: User[];
  /** The hashes of the users that were removed. */
  removed: string[];
  /** The SHA-256 of the public key of each revoked certificate. */
  revoked: string[];
  /** Left out while there is none, so that the table has the digest that a node of level 2 gives it. */
  s3Keys?: S3Key[];
}

const hashShape = z.string().regex(/^[0-9a-f]{64}$/);
export const contentShape: z.ZodType<TableContent> = z.object({
  users: z.array(z.looseObject({ hash: hashShape }).transform((user) => ({ ...checkUser(user), hash: user.hash }))),
  removed: z.array(hashShape),
  revoked: z.array(hashShape),
  s3Keys: z
    .array(z.object({ user: hashShape, generation: z.int().min(1), id: z.string(), secret: hashShape }))
    .optional(),
});

/** A secret has 256 random bits, so nobody can guess it from its hash, and a slow hash would add nothing. */
export const sha256 = (input: string | Buffer): Buffer => createHash('sha256').update(input).digest();

const byAge = (a: S3Key, b: S3Key): number => a.generation - b.generation || Number(a.id > b.id) - Number(a.id < b.id);

/**
 * The users and the revoked certificates, as an immutable value. Its sets only grow and its generations only rise, so
 * tables merge in any order, and no old copy can bring back a user that was removed or an S3 key that was replaced.
 */
export class UserTable {
  static readonly EMPTY = new UserTable({ users: [], removed: [], revoked: [] });

  readonly digest: string;
  readonly #revoked: ReadonlySet<string>;
  readonly #hashes: ReadonlyMap<User, Buffer>;
  readonly #s3Keys: ReadonlyMap<string, { user: User; secret: string }>;

  private constructor(readonly content: Readonly<TableContent>) {
    this.digest = sha256(JSON.stringify(content)).toString('hex');
    this.#revoked = new Set(content.revoked);
    this.#hashes = new Map(content.users.map((user) => [user, Buffer.from(user.hash, 'hex')]));
    const byHash = new Map(content.users.map((user) => [user.hash, user]));
    this.#s3Keys = new Map(content.s3Keys?.map(({ id, user, secret }) => [id, { user: byHash.get(user)!, secret }]));
  }

  get users(): readonly User[] {
    return this.content.users;
  }

  /** Returns this very table if the other adds nothing. A user stays the same object in all later tables. */
  merge({ users = [], removed = [], revoked = [], s3Keys = [] }: Partial<TableContent>): UserTable {
    const gone = new Set([...this.content.removed, ...removed]);
    const byHash = new Map([...users, ...this.users].map((user) => [user.hash, user]));
    const hashes = [...byHash.keys()].filter((hash) => !gone.has(hash)).sort();
    const latest = new Map([...s3Keys, ...(this.content.s3Keys ?? [])].sort(byAge).map((key) => [key.user, key]));
    const keys = hashes.flatMap((hash) => latest.get(hash) ?? []);
    const merged = new UserTable({
      users: hashes.map((hash) => byHash.get(hash)!),
      removed: [...gone].sort(),
      revoked: [...new Set([...this.content.revoked, ...revoked])].sort(),
      ...(keys.length > 0 && { s3Keys: keys }),
    });
    return merged.digest === this.digest ? this : merged;
  }

  has(user: User): boolean {
    return this.#hashes.has(user);
  }

  /** A name has several users only after clusters that formed apart have merged. */
  named(name: string): User[] {
    return this.users.filter((user) => user.name === name);
  }

  /** The user and the secret that belong to an access key id. */
  s3Key(id: string): { user: User; secret: string } | undefined {
    return this.#s3Keys.get(id);
  }

  isRevoked(keyHash: string): boolean {
    return this.#revoked.has(keyHash);
  }

  /** Finds the user with this secret. The time that it takes depends neither on the secret nor on whose it is. */
  holderOf(secret: Buffer): User | undefined {
    const shown = sha256(secret);
    let holder: User | undefined;
    for (const [user, hash] of this.#hashes) if (timingSafeEqual(shown, hash)) holder = user;
    return holder;
  }
}
