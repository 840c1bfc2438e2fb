// A bank: no two accounts share an email address, and no transfer is lost or made twice.
//
//   node examples/bank.mjs 9001,9002,9003
import { randomInt, randomUUID } from 'node:crypto';
import { connect } from 'ringstore';
import { retry } from './retry.mjs';

const store = await connect((process.argv[2] ?? '9001').split(','));

/**
 * Gives the account of an address, and opens one with 100 in it if there is none. `bank/email/` is the unique index.
 * @param {string} email
 */
function accountOf(email) {
  return retry(() =>
    store.transaction(async (tx) => {
      const known = await tx.get(`bank/email/${email}`);
      if (known) return String(known);
      const account = `bank/account/${randomUUID()}`;
      tx.put(`bank/email/${email}`, account);
      tx.put(account, '100');
      return account;
    }),
  );
}

/**
 * Resolves to whether there was enough money. The receipt tells a second try what the first one did.
 * @param {{ from: string, to: string, amount: number }} order
 */
function transfer({ from, to, amount }) {
  const receipt = `bank/receipt/${randomUUID()}`;
  return retry(() =>
    store.transaction(async (tx) => {
      if (await tx.get(receipt)) return true;
      const balance = Number(await tx.get(from));
      if (balance < amount) return false;
      tx.put(from, String(balance - amount));
      tx.put(to, String(Number(await tx.get(to)) + amount));
      tx.put(receipt, JSON.stringify({ from, to, amount }), { ttlMs: 86_400_000 });
      return true;
    }),
  );
}

// Ann signs up twice at once, and gets one account.
const people = ['ann', 'ann', 'bob', 'cat', 'dan', 'eve'];
const accounts = [...new Set(await Promise.all(people.map((name) => accountOf(`${name}@example.org`))))];
const anyAccount = () => String(accounts[randomInt(accounts.length)]);

let made = 0;
for (let round = 0; round < 25; round++) {
  const orders = Array.from({ length: 4 }, () => ({ from: anyAccount(), to: anyAccount(), amount: randomInt(1, 50) }));
  made += (await Promise.all(orders.map(transfer))).filter(Boolean).length;
  const balances = (await store.getMany(accounts)).map(Number);
  console.log(`${made} transfers: ${balances.join(' + ')} = ${balances.reduce((sum, balance) => sum + balance)}`);
}
await store.close();
