// .ci/run runs these drills as they are. Here each gets nodes with a planted fault, and must fail.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { bankDrill, Ledger } from '../../src/drill/bank-drill.js';
import { countersDrill, Tally } from '../../src/drill/counters-drill.js';
import { everyPortDrill } from '../../src/drill/every-port-drill.js';
import { Grants, lockDrill } from '../../src/drill/lock-drill.js';
import { runDrill } from '../../src/drill/run-drill.js';
import { StoreError } from '../../src/runtime/errors.js';

const OPERATIONS = new URL('../../dist/replication/atomic/built-in-operations.js', import.meta.url);

async function problemsWith(drill, fault) {
  async function run(harness) {
    const source = `import { INCREMENT, PUT_IF } from '${OPERATIONS}'; ${fault}`;
    for (const node of harness.members)
      node.execArgv = ['--import', `data:text/javascript,${encodeURIComponent(source)}`];
    await Promise.all(harness.members.map((node) => node.restart()));
    await harness.cluster.settled(harness.members);
    return drill.run(harness);
  }
  const report = await runDrill(
    { ...drill, nodes: 3, run },
    { seed: 1, onEvent() {}, interrupted: new Promise(() => {}) },
  );
  if (report.evidence) fs.rmSync(report.evidence, { recursive: true });
  return report.problems;
}

test.skipIf(process.platform === 'win32')('nodes that forget some increments fail the counters drill', async () => {
  // The next addition then gives the same sum again, which no number of unknown outcomes can excuse.
  const fault = `
    const { evaluate } = INCREMENT;
    let calls = 0;
    INCREMENT.evaluate = (by, input) => ({ ...evaluate(by, input), ...(++calls % 4 === 0 && { write: undefined }) });`;
  expect(await problemsWith(countersDrill, fault)).toEqual([expect.stringMatching(/a counter does not add up/)]);
});

test.skipIf(process.platform === 'win32')('nodes whose versions fall fail the lock drill', async () => {
  // About every other grant reports a version whose time has lost its highest digits.
  const fault = `
    const { evaluate } = PUT_IF;
    PUT_IF.evaluate = (args, input) => {
      const falls = args.ifAbsent && input.now % 2 === 1;
      return evaluate(args, falls ? { ...input, nextVersion: '00' + input.nextVersion.slice(2) } : input);
    };`;
  expect(await problemsWith(lockDrill, fault)).toEqual([expect.stringMatching(/the token \d+ was granted after/)]);
});

test.skipIf(process.platform === 'win32')(
  'nodes that drop a write of some transactions fail the bank drill',
  async () => {
    const transactions = new URL('../../dist/replication/transactions/transactions.js', import.meta.url);
    const fault = `
    const { Transactions } = await import('${transactions}');
    const { run } = Transactions.prototype;
    let calls = 0;
    Transactions.prototype.run = function (transaction, all) {
      if (transaction.keys.length !== 3 || ++calls % 4 > 0) return run.call(this, transaction, all);
      const evaluate = async (...input) => {
        const output = await transaction.evaluate(...input);
        return { ...output, writes: output.writes?.slice(0, 1) };
      };
      return run.call(this, { ...transaction, evaluate }, all);
    };`;
    expect(await problemsWith(bankDrill, fault)).toEqual([expect.stringMatching(/the bank does not add up/)]);
  },
);

test.each([
  ['a lost transfer', 0, undefined, /receipt\/0 is missing, and its transfer was acknowledged/],
  ['a doubled transfer', 2, undefined, /account\/0 has 980, and its receipts make 990/],
  ['a refused transfer that counted', 1, 'UNAVAILABLE', /is there, and its transfer was refused/],
])('a ledger notices %s', async (_, times, code, problem) => {
  const values = new Map();
  const tx = { get: async (key) => values.get(key), put: (key, value) => values.set(key, value) };
  const bank = { get: tx.get, getMany: (keys) => Promise.all(keys.map(tx.get)), transaction: async (work) => work(tx) };
  async function transaction(work) {
    for (let run = 0; run < times; run++) await work(tx);
    if (code) throw new StoreError(code, '');
  }
  const ledger = new Ledger();
  await ledger.open(bank);
  await ledger.transfer({ transaction }, 'bank/account/0', 'bank/account/1', 10);
  await expect(ledger.audit(bank)).rejects.toThrow(problem);
});

test.each([
  ['a lost addition', [1, 2], 1, /is 1 after 2/],
  ['an addition too many', [1, 'OUTCOME_UNKNOWN'], 3, /is 3 after 1/],
  ['a refused addition that counted', [1, 'UNAVAILABLE'], 2, /is 2 after 1/],
  ['one sum twice', [1, 1], 2, /both gave 1/],
  ['a sum that falls', [2, 1], 2, /gave 1 after another had given 2/],
])('a tally notices %s', async (_, answers, total, problem) => {
  const tally = new Tally('k');
  for (const answer of answers) {
    await tally.record(async () => (typeof answer === 'number' ? answer : Promise.reject(new StoreError(answer, ''))));
  }
  expect(() => tally.check(total)).toThrow(problem);
});

test.each([
  ['one token twice', 5, /two holders had the token 5/],
  ['two holders at once', 6, /6 was granted while 5 was held/],
])('the record of grants notices %s', async (_, second, problem) => {
  const grants = new Grants();
  await Promise.all([5, second].map((token) => grants.hold({ token, signal: new AbortController().signal })));
  expect(() => grants.check()).toThrow(problem);
});

test.skipIf(process.platform === 'win32')(
  'nodes that cut their clients off at a stop fail the every-port drill',
  async () => {
    const intake = new URL('../../dist/api/connection/intake.js', import.meta.url);
    // The requests under way then run to their end, and nobody hears of it.
    const fault = `
    const { Intake } = await import('${intake}');
    const { add } = Intake.prototype;
    Intake.prototype.add = function (visitor) {
      visitor.dismiss = () => visitor.destroy();
      add.call(this, visitor);
    };`;
    expect(await problemsWith(everyPortDrill, fault)).toContainEqual(
      expect.stringMatching(/after the stop of .* a request by library failed|a counter does not add up|^phantom/),
    );
  },
);
