import { setTimeout as sleep } from 'node:timers/promises';
import type { Store } from '../client/store.js';
import { codeOf, messageOf } from '../runtime/errors.js';
import { forEachConcurrent } from '../runtime/for-each-concurrent.js';
import { sample } from '../runtime/random.js';
import { killAndFreezeOwner, whileContending, whyNoFreeze } from './contenders.js';
import { NOTHING_CHANGED } from './counters-drill.js';
import type { Drill } from './run-drill.js';

export const ACCOUNTS = Array.from({ length: 8 }, (_, at) => `bank/account/${at}`);
const OPENING_BALANCE = 1000;
const TRANSFERS_PER_STEP = 20;
const VIEWS_PER_STEP = 5;
const READS_AT_ONCE = 16;
/** In this time every node has counted its intents and decisions anew. */
const SWEEP_MS = 1500;

interface Transfer {
  /** The key that the transfer writes along with the balances. Nobody reads it before the audit. */
  readonly receipt: string;
  readonly from: string;
  readonly to: string;
  readonly amount: number;
  outcome: 'acknowledged' | 'refused' | 'unknown';
}

type Bank = Pick<Store, 'get' | 'getMany' | 'transaction'>;

const numberOf = (value: Buffer | undefined): number => Number(value?.toString());

/** What the clients of a bank were told. */
export class Ledger {
  acknowledged = 0;
  views = 0;
  readonly #transfers: Transfer[] = [];
  #opening = new Map(ACCOUNTS.map((account) => [account, OPENING_BALANCE]));
  #begun = 0;
  #problem: string | undefined;

  async open(bank: Bank): Promise<void> {
    await bank.transaction((tx) => ACCOUNTS.forEach((account) => tx.put(account, String(OPENING_BALANCE))));
  }

  async transfer(bank: Bank, from: string, to: string, amount: number): Promise<void> {
    const transfer: Transfer = {
      receipt: `bank/receipt/${this.#begun++}`,
      from,
      to,
      amount,
      outcome: 'unknown',
    };
    this.#transfers.push(transfer);
    try {
      await bank.transaction(async (tx) => {
        const [payer, payee] = await Promise.all([tx.get(from), tx.get(to)]);
        tx.put(from, String(numberOf(payer) - amount));
        tx.put(to, String(numberOf(payee) + amount));
        tx.put(transfer.receipt, String(amount));
      });
      transfer.outcome = 'acknowledged';
      this.acknowledged++;
    } catch (error) {
      if (codeOf(error) !== 'OUTCOME_UNKNOWN') transfer.outcome = 'refused';
      this.#noteFailure('a transfer', error);
    }
  }

  async view(bank: Bank): Promise<void> {
    try {
      const total = (await bank.getMany(ACCOUNTS)).reduce((sum, balance) => sum + numberOf(balance), 0);
      if (total !== ACCOUNTS.length * OPENING_BALANCE) this.#problem ??= `a view of all accounts added up to ${total}`;
      this.views++;
    } catch (error) {
      this.#noteFailure('a view', error);
    }
  }

  /** Throws unless receipts and balances fit all answers. No transfer may be under way. Returns a line for the timeline. */
  async audit(bank: Bank): Promise<string> {
    const expected = new Map(this.#opening);
    await forEachConcurrent(this.#transfers, READS_AT_ONCE, async ({ receipt, from, to, amount, outcome }) => {
      const isDone = (await bank.get(receipt)) !== undefined;
      if (outcome === (isDone ? 'refused' : 'acknowledged'))
        this.#problem ??= `${receipt} is ${isDone ? 'there' : 'missing'}, and its transfer was ${outcome}`;
      if (isDone) expected.set(from, expected.get(from)! - amount).set(to, expected.get(to)! + amount);
    });
    const balances = (await bank.getMany(ACCOUNTS)).map(numberOf);
    for (const [at, account] of ACCOUNTS.entries()) {
      if (balances[at] !== expected.get(account))
        this.#problem ??= `${account} has ${balances[at]}, and its receipts make ${expected.get(account)}`;
    }
    if (this.#problem) throw new Error(`the bank does not add up: ${this.#problem}`);
    const unknown = this.#transfers.filter(({ outcome }) => outcome === 'unknown').length;
    return `${this.views} views added up, as do ${this.acknowledged} transfers acknowledged and ${unknown} of unknown outcome`;
  }

  /** Follows an audit. The next one starts from the present balances, and the receipts are deleted. */
  async closeBooks(bank: Bank & Pick<Store, 'delete'>): Promise<void> {
    const balances = await bank.getMany(ACCOUNTS);
    this.#opening = new Map(ACCOUNTS.map((account, at) => [account, numberOf(balances[at])]));
    await forEachConcurrent(this.#transfers, READS_AT_ONCE, async ({ receipt }) => void (await bank.delete(receipt)));
    this.#transfers.length = 0;
  }

  #noteFailure(what: string, error: unknown): void {
    const code = codeOf(error) ?? '';
    if (code !== 'OUTCOME_UNKNOWN' && !NOTHING_CHANGED.has(code))
      this.#problem ??= `${what} failed: ${messageOf(error)}`;
  }
}

export const bankDrill: Drill = {
  name: 'bank',
  summary: 'kill and freeze nodes while clients move money between accounts',
  nodes: 4,
  whyNotHere: whyNoFreeze,
  async run(harness) {
    const { cluster, members, random, store } = harness;
    const ledger = new Ledger();
    await ledger.open(store);
    const step = (bank: Store, client: number): Promise<void> => {
      if (client === 0) return ledger.view(bank);
      const [from, to] = sample(random, ACCOUNTS, 2);
      return ledger.transfer(bank, from!, to!, 1 + Math.floor(random.float() * 100));
    };
    const progress = async (): Promise<void> => {
      const [transfers, views] = [ledger.acknowledged + TRANSFERS_PER_STEP, ledger.views + VIEWS_PER_STEP];
      await cluster.until(
        `the bank had ${TRANSFERS_PER_STEP} more transfers and ${VIEWS_PER_STEP} more views`,
        () => ledger.acknowledged >= transfers && ledger.views >= views,
      );
    };
    await whileContending(harness, step, async () => {
      await killAndFreezeOwner(harness, ACCOUNTS[0]!, progress);
      // Every transaction under way loses its coordinator.
      harness.note('kill -9 every node');
      await Promise.all(members.map((node) => node.kill()));
      await Promise.all(members.map((node) => node.start()));
      harness.note(`all ${members.length} started again`);
    });
    return async () => {
      // This comes before the audit, whose reads would finish what is left.
      await cluster.until('no intent or decision is left', async () => {
        await sleep(SWEEP_MS);
        for (const { node, work } of await Promise.all(members.map((member) => member.state()))) {
          const { running, total, problem } = work.find(({ name }) => name === 'transactions')!;
          if (running || total > 0 || problem)
            throw new Error(`${node} has ${total} to finish${problem ? `: ${problem}` : ''}`);
        }
        return true;
      });
      harness.note('no intent or decision is left');
      harness.note(await ledger.audit(store));
    };
  },
};
