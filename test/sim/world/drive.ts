import { systemError } from './process.js';

export const AMPLE_BYTES = 1e12;

/** What can fail once. */
export const OPERATIONS = {
  database: ['openDatabase', 'get', 'write', 'next'],
  files: ['create', 'append', 'sync', 'read', 'size', 'list', 'makeFolder', 'syncFolder', 'rename', 'remove', 'space'],
};

export class File {
  /** Neither is ever changed in place. */
  parts = [];
  synced = [];
  size = 0;
  /** A range that readers see, and that is blank after a power cut however often the file was synced since. */
  unwritten;

  get bytes() {
    if (this.parts.length !== 1) {
      const whole = [Buffer.concat(this.parts)];
      if (this.synced === this.parts) this.synced = whole;
      this.parts = whole;
    }
    return this.parts[0];
  }

  settle(bytes) {
    this.parts = this.synced = [bytes];
    this.size = bytes.length;
    return this;
  }

  /** Truncates and syncs. */
  cut(length) {
    this.settle(Buffer.concat([this.bytes], length));
    if (this.unwritten?.[0] >= length) this.unwritten = undefined;
  }

  copy() {
    return new File().settle(this.bytes);
  }
}

export class Folder {
  entries = new Map();
  /** The entries that would outlast a power cut. */
  durable = new Map();
  /** Set if the folder is a database. */
  table;

  copy() {
    const copy = new Folder();
    for (const [name, entry] of this.entries) copy.entries.set(name, entry.copy());
    return Object.assign(copy, { durable: new Map(copy.entries), table: this.table?.copy() });
  }

  *walk(path = '') {
    yield [path, this];
    for (const [name, entry] of this.entries) {
      if (entry instanceof Folder) yield* entry.walk(`${path}/${name}`);
      else yield [`${path}/${name}`, entry];
    }
  }
}

const SECTOR_BYTES = 512;
const blanked = (bytes, start, end) =>
  Buffer.from(bytes).fill(0, Math.min(start, bytes.length), Math.min(end, bytes.length));
const namesOf = (path) => path.split(/[/\\]/).filter((name) => name !== '' && name !== '.');
const setEntry = (entries, name, entry) => (entry ? entries.set(name, entry) : entries.delete(name));

/** What a machine has stored, and what can go wrong with it. Processes reach it through `diskOf`. */
export class Drive {
  /** Writes beyond it fail with ENOSPC. */
  capacity = AMPLE_BYTES;
  /** Without them, making a file fails with ENOSPC. */
  hasInodes = true;
  /** No file can be made below this path. */
  readOnlyFolder;
  /** An operation takes up to this long, and a sync up to `syncMs`. */
  latencyMs = 0.2;
  syncMs = 2;
  /** A batch shows to readers once it is synced, and its writer may hear of that up to this much later. */
  completionMs = 0.5;
  /** Appends to logs that were synced so far. */
  commits = 0;
  /** The log that was appended to last. */
  log;
  /** A power cut has taken bytes whose sync had failed, and which a later process had no way to doubt. */
  lostFailedSync = false;
  #fault;
  #broken = [];
  /** While it hangs, what resumes each operation that is waiting. */
  #stuck;
  #root = new Folder();
  /** Changes to folders that are not yet durable. Each is atomic, and a list of [folder, name, entry]. */
  #journal = [];

  constructor(
    readonly timeline,
    readonly random,
  ) {}

  get used() {
    let used = 0;
    for (const [, entry] of this.#root.walk()) used += entry.size ?? entry.table?.bytes ?? 0;
    return used;
  }

  get hasUnsyncedLog() {
    return this.log !== undefined && this.log.synced !== this.log.parts;
  }

  /** The paths of all files, each beginning with a slash. */
  files() {
    return [...this.#root.walk()].filter(([, entry]) => entry instanceof File).map(([path]) => path);
  }

  /** The `Table` of the database at this path, for looking at its rows, dropping a batch or making it unopenable. */
  table(path) {
    return this.find(path)?.table;
  }

  /** Leaves this many bytes free. */
  fill(free = 0) {
    this.capacity = this.used + free;
  }

  makeRoom() {
    this.capacity = AMPLE_BYTES;
  }

  /** No operation ends until `resume`. Look-ups in a database go on, as if from the page cache. */
  hang() {
    this.#stuck ??= [];
  }

  resume() {
    const stuck = this.#stuck ?? [];
    this.#stuck = undefined;
    for (const goOn of stuck) goOn();
  }

  /** One operation of this name in `OPERATIONS` fails with EIO, after so many have succeeded. No name calls it off. */
  failOnce(operation, after = 0) {
    this.#fault = { operation, after };
  }

  /** Every operation with one of these names fails with EIO, until this is called without any. */
  failAlways(...operations) {
    this.#broken = operations;
  }

  /** Wipe and restore only while no process runs. */
  wipe(path = '/') {
    const folder = this.find(path);
    Object.assign(folder, new Folder());
    this.#journal = this.#journal.filter((links) => links.every((link) => link[0] !== folder));
  }

  snapshot() {
    return this.#root.copy();
  }

  restore(snapshot) {
    this.#root = snapshot.copy();
    this.#journal = [];
  }

  flipFileBit(path, offset = 0, length?) {
    const file = this.find(path);
    // What is not synced yet stays so.
    const synced = Buffer.concat(file.synced).length;
    const bytes = Buffer.from(file.bytes);
    this.#flipped(bytes.subarray(offset, length && offset + length)).copy(bytes, offset);
    file.settle(bytes);
    if (synced < bytes.length) file.synced = [bytes.subarray(0, synced)];
  }

  /** The key is a Buffer, or a latin1 string as in `table(path).rows`. */
  flipRowBit(path, key) {
    const { rows } = this.table(path);
    const name = key.toString('latin1');
    rows.set(name, this.#flipped(rows.get(name)));
  }

  losePower() {
    this.#commit(() => this.random.float() < 0.3);
    this.#journal = [];
    this.#revert(this.#root);
  }

  // The rest is for `diskOf`.

  /** Runs `work` after a delay, or once the drive has stopped hanging, and settles with its outcome. */
  perform(process, ms, work) {
    const afterHang = () => new Promise((resolve) => this.#stuck.push(() => resolve(this.perform(process, 0, work))));
    return process.perform(ms, () => (this.#stuck ? afterHang() : work()));
  }

  /** The error, if this is the operation that is to fail. */
  faultIn(operation) {
    const fails =
      this.#broken.includes(operation) || (this.#fault?.operation === operation && this.#fault.after-- === 0);
    return fails ? systemError('EIO', `i/o error, ${operation}`) : undefined;
  }

  find(path) {
    return namesOf(path).reduce((folder, name) => folder?.entries?.get(name), this.#root);
  }

  /** The folder that holds a path, and its name there. */
  placeOf(path) {
    const names = namesOf(path);
    const folder = this.find(names.slice(0, -1).join('/'));
    if (!(folder instanceof Folder)) throw systemError('ENOENT', `no such folder for ${path}`);
    return [folder, names.at(-1)];
  }

  makeFolder(path) {
    return namesOf(path).reduce((parent, name) => {
      if (!parent.entries.has(name)) {
        this.link([parent, name, new Folder()]);
        this.syncFolder(parent);
      }
      if (parent.entries.get(name) instanceof File) throw systemError('EEXIST', `${path} is a file`);
      return parent.entries.get(name);
    }, this.#root);
  }

  link(...links) {
    for (const [folder, name, entry] of links) setEntry(folder.entries, name, entry);
    this.#journal.push(links);
  }

  syncFolder(synced) {
    this.#commit((links) => links.some(([folder]) => folder === synced));
  }

  /** A change takes along the earlier ones to the same names, as it may build on them. */
  #commit(isChosen) {
    const chosen = [];
    const touched = [];
    const rest = [];
    const isTouched = ([folder, name]) => touched.some((link) => link[0] === folder && link[1] === name);
    for (const links of this.#journal.reverse()) {
      const commits = isChosen(links) || links.some(isTouched);
      (commits ? chosen : rest).push(links);
      if (commits) touched.push(...links);
    }
    for (const [folder, name, entry] of chosen.reverse().flat()) setEntry(folder.durable, name, entry);
    this.#journal = rest.reverse();
  }

  #revert(folder) {
    folder.entries = new Map(folder.durable);
    for (const entry of folder.entries.values()) {
      if (entry instanceof Folder) this.#revert(entry);
      else if (entry.synced !== entry.parts) entry.settle(this.#whatSurvivesOf(entry));
      this.lostFailedSync ||= entry.unwritten !== undefined;
      if (entry.unwritten) entry.settle(blanked(entry.bytes, ...entry.unwritten)).unwritten = undefined;
    }
  }

  #whatSurvivesOf(file) {
    const synced = Buffer.concat(file.synced);
    if (this.random.float() < 0.5) return synced;
    const kept = file.bytes.subarray(0, synced.length).equals(synced) ? synced.length : 0;
    if (this.random.float() < 0.3) {
      // Sectors reach the disk in any order, and the file's length may get there before them.
      const at = kept + Math.floor(this.random.float() * (file.size - kept));
      return blanked(file.bytes, Math.max(kept, at - (at % SECTOR_BYTES)), at - (at % SECTOR_BYTES) + SECTOR_BYTES);
    }
    return file.bytes.subarray(0, kept + Math.round(this.random.float() * (file.size - kept)));
  }

  #flipped(bytes) {
    const copy = Buffer.from(bytes);
    const bit = Math.floor(this.random.float() * copy.length * 8);
    copy[bit >> 3] ^= 1 << (bit & 7);
    return copy;
  }
}
