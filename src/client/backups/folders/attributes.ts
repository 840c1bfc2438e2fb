import fs from 'node:fs';
import { secondsOf, type Entry } from './entry.js';

const [SET_USER, SET_GROUP] = [0o4000, 0o2000];
const [GROUP_BITS, OTHER_BITS] = [0o070, 0o007];

export type Attributes = Pick<Entry, 'uid' | 'gid' | 'mode' | 'mtimeNs'>;

/** Gives restored files their owners, modes and times, as far as the user and the file system may. */
export class AttributeWriter {
  /** What could not be set somewhere. USB sticks and network shares refuse all three, with all sorts of errors. */
  readonly unset = new Set<'owners' | 'modes' | 'modification times'>();
  /** Windows has no such owners. */
  readonly #user = process.geteuid?.();

  /** The owner comes before the mode, since a change of owner clears the set-id bits. */
  set(descriptor: number, attributes: Attributes): void {
    const lost = this.#own(attributes, (uid, gid) => fs.fchownSync(descriptor, uid, gid));
    this.#try('modification times', () => fs.futimesSync(descriptor, new Date(), timeOf(attributes)));
    this.#try('modes', () => fs.fchmodSync(descriptor, attributes.mode & ~lost));
  }

  setOnFolder(path: Buffer, attributes: Attributes): void {
    this.#try('modes', () => {
      const descriptor = fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_NOFOLLOW | fs.constants.O_DIRECTORY);
      try {
        this.set(descriptor, attributes);
      } finally {
        fs.closeSync(descriptor);
      }
    });
  }

  setOnLink(path: Buffer, attributes: Attributes): void {
    this.#own(attributes, (uid, gid) => fs.lchownSync(path, uid, gid));
    this.#try('modification times', () => fs.lutimesSync(path, new Date(), timeOf(attributes)));
  }

  /** Returns the set-id bits that must go, because they would stand for someone else now. */
  #own({ uid, gid }: Attributes, chown: (uid: number, gid: number) => void): number {
    if (this.#user === undefined || this.#try('owners', () => chown(uid, gid))) return 0;
    const hasGroup = this.#try('owners', () => chown(-1, gid));
    return (uid === this.#user ? 0 : SET_USER) | (hasGroup ? 0 : SET_GROUP);
  }

  #try(what: 'owners' | 'modes' | 'modification times', set: () => void): boolean {
    try {
      set();
      return true;
    } catch {
      this.unset.add(what);
      return false;
    }
  }
}

/**
 * A target that was there keeps its mode, but is closed to the group or to others if the backup's folder was: the files
 * in a private folder often rely on that. It keeps its owner and group too, unless they are just the restoring user's.
 */
export function attributesForTarget(target: fs.Stats, folder: Attributes): Attributes {
  const closed = [GROUP_BITS, OTHER_BITS].reduce((bits, some) => (folder.mode & some ? bits : bits | some), 0);
  const isUsers = target.uid === process.geteuid?.();
  return {
    uid: isUsers ? folder.uid : target.uid,
    gid: isUsers && target.gid === process.getegid?.() ? folder.gid : target.gid,
    mode: target.mode & 0o7777 & ~closed,
    mtimeNs: folder.mtimeNs,
  };
}

/** Node cuts a time down to microseconds. From the middle of one, the rounding of a float cannot reach another. */
function timeOf({ mtimeNs }: Attributes): string {
  return secondsOf((mtimeNs / 1000n) * 1000n + (mtimeNs < 0n ? -500n : 500n));
}
