import { KEYSPACES } from '../../ring/keyspace.js';
import { PARTITIONS } from '../../ring/partition.js';
import { Emitter } from '../../runtime/emitter.js';
import { isDamage } from '../index/meta-keys.js';
import type { GroupCommit } from './group-commit.js';
import { partitionOfSection, sectionOf, SECTIONS } from '../index/stored-key.js';

const NOTE = 'suspects';

/** Sections that may have lost records. They cannot answer until they have been repaired from the other replicas. */
export class Quarantine {
  readonly added = new Emitter<number>();
  readonly #sections = new Set<number>();
  #partitions: number[] | undefined;

  constructor(private readonly groupCommit: GroupCommit) {
    groupCommit.attached.listen(() => this.#load());
  }

  has(section: number): boolean {
    return this.#sections.size > 0 && this.#sections.has(section);
  }

  /** This holds from the start that finds writes lost, with no telling which, until the first repair. */
  get isTotal(): boolean {
    return this.#sections.size >= KEYSPACES.length * PARTITIONS;
  }

  all(): number[] {
    return [...this.#sections];
  }

  /** The partitions that have such a section in any keyspace. */
  get partitions(): number[] {
    return (this.#partitions ??= [...new Set(this.all().map(partitionOfSection))]);
  }

  add(section: number): void {
    if (this.#sections.has(section)) return;
    this.#sections.add(section);
    this.#save();
    this.added.announce(section);
  }

  remove(sections: number[]): void {
    for (const section of sections) this.#sections.delete(section);
    this.#save();
  }

  /** For when the store has been given up, since the next one has none of its damage. */
  forget(): void {
    this.#sections.clear();
    this.#partitions = undefined;
  }

  /** What is in memory stays: a store is opened again after a failed write, and that may have been the write of this list. */
  #load(): void {
    this.#partitions = undefined;
    const mayBeUnsaved = this.#sections.size > 0;
    let everything = this.groupCommit.store.lostWrites;
    try {
      const bitmap = this.groupCommit.readMeta(NOTE) ?? Buffer.alloc(0);
      for (let section = 0; section < bitmap.length * 8; section++) {
        if (bitmap[section >> 3]! & (1 << (section & 7))) this.#sections.add(section);
      }
    } catch (error) {
      if (!isDamage(error)) throw error;
      everything = true;
    }
    if (everything) {
      for (const keyspace of KEYSPACES) {
        for (let partition = 0; partition < PARTITIONS; partition++) this.#sections.add(sectionOf(keyspace, partition));
      }
    }
    if (everything || mayBeUnsaved) this.#save();
    for (const section of this.all().slice(0, 1)) this.added.announce(section);
  }

  /** The list is committed together with, or before, any write that would cover up the damage. */
  #save(): void {
    this.#partitions = undefined;
    const bitmap = Buffer.alloc(this.#sections.size > 0 ? SECTIONS / 8 : 0);
    for (const section of this.#sections) bitmap[section >> 3]! |= 1 << (section & 7);
    this.groupCommit.saveMeta(NOTE, bitmap).catch(() => {});
  }
}
