/** As `BREAKAGES`, for the rules of docs/internals/watch.md. */
export const WATCH_BREAKAGES = {
  // Hints that were lost with a connection are not made up for.
  'lost-hint': {
    file: 'src/replication/watch/coverage.ts',
    find: 'this.#unbroken = this.#unbroken.filter((other) => other !== link);',
    put: '',
    story: 'lostHint',
  },
  // A hint counts as seen after one read, whether or not that read found its write.
  'early-hint': {
    file: 'src/replication/watch/rereads.ts',
    find: 'reading = await parts.read(reread.key);',
    put: 'const { hint } = reread; reading = await parts.read(reread.key); reading = { ...reading, stamp: hint ?? reading.stamp };',
    story: 'earlyHint',
  },
  // A watcher that resumes is told what is there, and not what is gone.
  'purged-delete': {
    file: 'src/client/watch/delivered.ts',
    find: 'if (name !== undefined) this.#doubted.add(name);',
    put: '',
    story: 'purgedDelete',
  },
};
