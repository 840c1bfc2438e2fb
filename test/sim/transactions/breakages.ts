const [DECISIONS, INTENT, SHORTCUTS, RECOVERY, TRY] = ['decisions', 'intent', 'shortcuts', 'recovery', 'try'].map(
  (name) => `src/replication/transactions/${name}.ts`,
);

/** A short run that has little else than transactions, on rough calls. It is for `--plan-for`. */
const DENSE = { size: 3, transactions: 'dense', atomic: false, backups: false, library: false, loose: false };

/** Each takes away a rule of docs/internals/transactions.md, whose number stands above it. */
const WITHOUT_A_RULE = {
  // 1: an intent forgets that its key was absent.
  'absent-beneath': {
    file: INTENT,
    find: 'isAbsent: !value',
    put: 'isAbsent: false',
    story: 'death before the commit',
  },
  // 2: a transaction takes a key that another holds.
  'take-past-intent': {
    file: INTENT,
    find: 'if (intent) return',
    put: 'if (false) return',
    story: 'transaction after a death',
  },
  // 3: a transaction commits although its intent has gone.
  'validate-intents': {
    file: TRY,
    find: 'if (isIntentOf(this.id, now.intent)) return true;',
    put: 'return true;',
    story: 'put before the validation',
  },
  // 3: a key that is only read may change.
  'validate-reads': {
    file: TRY,
    find: ' && isUnchanged(before!, now)',
    put: '',
    story: 'commit between two validations',
  },
  // 3: a key that is only read may have an intent.
  'validate-past-intent': { file: TRY, find: '!now.intent && ', put: '', story: 'half a release between two reads' },
  // 4: a commit replaces an abort.
  'commit-blindly': {
    file: DECISIONS,
    find: 'if (version >= id)',
    put: 'if (!decision && version >= id)',
    story: 'commit after an abort',
  },
  // 4: a commit without a prepare counts whatever the replicas say.
  'commit-unopposed': {
    file: SHORTCUTS,
    find: 'vote.newer === 0 && !isContested([vote], ballot)',
    put: 'true',
    story: 'commit after an abort',
  },
  // 5: an abort may be below the id.
  'abort-below-id': {
    file: DECISIONS,
    find: 'this.parts.versions.observe(id.time);',
    put: '',
    story: 'commit after an abort',
  },
  // 5: a missing decision is taken for an abort.
  'abort-unwritten': {
    file: DECISIONS,
    find: 'const fate = await this.#decide(DECIDE_IF_FULL, id);',
    put: 'const fate = await this.#decide({ ...DECIDE_IF_FULL, evaluate: (args, input) => ({ result: DECIDE.evaluate(args, input).result }) }, id);',
    story: 'commit after an abort',
  },
  // 5: a get answers with the value beneath an intent.
  'get-past-intent': {
    file: 'src/replication/router.ts',
    find: "if (consistency === 'one') return beneathIntent",
    put: 'return beneathIntent',
    story: 'get after a death',
  },
  // 5: an atomic operation works on it.
  'apply-past-intent': {
    file: 'src/replication/atomic/batch.ts',
    find: '!operation.handlesIntents &&',
    put: 'false &&',
    story: 'swap after a death',
  },
  // 5: a scan shows it.
  'scan-past-intent': {
    file: 'src/replication/quorum/scan-rpc.ts',
    find: 'row.hasIntent = true',
    put: 'row.hasIntent = undefined',
    story: 'export after a death',
  },
  // 6: a release takes off any intent.
  'release-any': { file: INTENT, find: 'if (!isIntentOf(id, intent))', put: 'if (!intent)', story: 'late release' },
  // 6: a release without a prepare takes a fresh version.
  'release-version': {
    file: SHORTCUTS,
    find: 'time: held.head.time',
    put: 'time: this.parts.versions.next()',
    story: 'put after the validation',
  },
  // 7: the decision is deleted before its keys are released.
  'forget-early': {
    file: TRY,
    find: 'const held = this.#slots',
    put: 'if (decision) await decisions.forget(this.id); const held = this.#slots',
    story: 'get after a death',
  },
  // 7: no worker finishes what nobody reads.
  recovery: {
    file: RECOVERY,
    find: 'if (!localNode.coordinates) return;',
    put: 'return;',
    story: 'nobody comes after a death',
  },
  // 8: a decision that was forgotten is taken for an abort.
  'unknown-is-abort': {
    file: DECISIONS,
    find: "origin! < id ? 'aborted' : 'gone'",
    put: "'aborted'",
    story: 'commit that is finished by others',
  },
};

export const TRANSACTION_BREAKAGES = Object.fromEntries(
  Object.entries(WITHOUT_A_RULE).map(([name, breakage]) => [name, { ...breakage, needs: DENSE }]),
);
