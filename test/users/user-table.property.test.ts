import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checkUser } from '../../src/protocol/users.js';
import { decodeTable, encodeTable } from '../../src/users/table-file.js';
import { sha256, UserTable } from '../../src/users/user-table.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, edited, edits, unlessRefused } from '../mutations.js';

const hashOf = (n) => sha256(`secret ${n}`).toString('hex');
const userOf = (n) => ({ name: `user-${n % 4}`, role: 'write', prefixes: [`é\n${n}`], hash: hashOf(n) });
const numbers = fc.array(fc.nat(7), { maxLength: 4 });
const changes = fc.record({
  users: numbers.map((some) => some.map(userOf)),
  removed: numbers.map((some) => some.map(hashOf)),
  revoked: numbers.map((some) => some.map(hashOf)),
});
const tableOf = (list) => list.reduce((table, change) => table.merge(change), UserTable.EMPTY);

test('changes give the same table in any order, and a secret works if it was added and never removed', () => {
  const orders = fc
    .array(changes)
    .chain((list) => fc.tuple(fc.constant(list), fc.shuffledSubarray(list, { minLength: list.length })));
  fc.assert(
    fc.property(orders, ([list, shuffled]) => {
      const table = tableOf(list);
      expect(tableOf(shuffled).digest).toBe(table.digest);
      expect(table.merge(tableOf(list.slice(1)).content)).toBe(table);
      for (let n = 0; n < 8; n++) {
        const added = list.some(({ users }) => users.some(({ hash }) => hash === hashOf(n)));
        const removed = list.some((change) => change.removed.includes(hashOf(n)));
        expect(table.holderOf(Buffer.from(`secret ${n}`))).toEqual(added && !removed ? userOf(n) : undefined);
      }
    }),
    fuzz(50),
  );
});

test('of the S3 keys that a user has had, any order of merging keeps the same one', () => {
  const keys = fc.uniqueArray(fc.record({ generation: fc.integer({ min: 1, max: 3 }), id: fc.string() }), {
    minLength: 1,
  });
  fc.assert(
    fc.property(keys, (list) => {
      const tables = list.map((key) => ({
        users: [userOf(0)],
        s3Keys: [{ user: hashOf(0), generation: key.generation, id: key.id, secret: hashOf(1) }],
      }));
      const table = tableOf(tables);
      expect(tableOf(tables.toReversed()).digest).toBe(table.digest);
      expect(table.content.s3Keys).toMatchObject([{ generation: Math.max(...list.map((key) => key.generation)) }]);
      expect(decodeTable(encodeTable(table), 'users').digest).toBe(table.digest);
    }),
    fuzz(50),
  );
});

test('a table without S3 keys has the bytes, and so the digest, that nodes of level 2 give it', () => {
  const json = '{"users":[],"removed":[],"revoked":[]}';
  const file = `ringstore-users 1 ${sha256(json).toString('hex')}\n${json}\n`;
  expect(String(encodeTable(tableOf([{ s3Keys: [] }])))).toBe(file);
});

test('the file gives the table back, and a cut or a flipped bit is an error and never another table', () => {
  fc.assert(
    fc.property(changes, fc.nat(), fc.nat(7), (change, place, bit) => {
      const table = tableOf([change]);
      const bytes = encodeTable(table);
      expect(decodeTable(bytes, 'users').content).toEqual(table.content);
      const at = place % bytes.length;
      expect(() => decodeTable(bytes.subarray(0, at), 'users')).toThrow('users is damaged');
      bytes[at] ^= 1 << bit;
      expect(() => decodeTable(bytes, 'users')).toThrow(/users is damaged|users has format/);
    }),
    fuzz(),
  );
});

test('arbitrary bytes are never a table', () => {
  const property = fc.property(
    fc.constantFrom('', 'ringstore-users ', 'ringstore-users 1 '),
    anyBytes(),
    (start, junk) => {
      const input = Buffer.concat([Buffer.from(start), junk]);
      expect(unlessRefused(() => decodeTable(input, 'users'), 'DAMAGED', 'NOT_ALLOWED')).toBeUndefined();
    },
  );
  fc.assert(property, fuzz());
});

test('a file with a right checksum is damaged, or has just the users that its text names', () => {
  const texts = fc.oneof(
    fc.tuple(changes, edits).map(([change, list]) => String(edited(Buffer.from(JSON.stringify(change)), list))),
    fc
      .tuple(changes, fc.constantFrom('users', 'removed', 'revoked'), fc.jsonValue({ maxDepth: 2 }))
      .map(([change, field, value]) => JSON.stringify({ ...change, [field]: value })),
    fc.json({ maxDepth: 2 }),
  );
  const property = fc.property(texts, (text) => {
    const file = Buffer.from(`ringstore-users 1 ${sha256(text).toString('hex')}\n${text}\n`);
    const table = unlessRefused(() => decodeTable(file, 'users'), 'DAMAGED');
    if (!table) return;
    const { users, removed } = JSON.parse(text);
    const hashes = (list) => new Set(list.map(({ hash }) => hash).filter((hash) => !removed.includes(hash)));
    expect(hashes(table.users)).toEqual(hashes(users));
    expect(decodeTable(encodeTable(table), 'users').content).toEqual(table.content);
  });
  fc.assert(property, fuzz());
});

test('a newer file is refused by name', () => {
  expect(() => decodeTable(Buffer.from('ringstore-users 3 and then anything'), 'users')).toThrow('has format 3');
});

test('any input is a description that stays the same when checked again, or is refused with a code', () => {
  const plausible = fc.record({
    name: fc.oneof(fc.constant('shop'), fc.jsonValue()),
    role: fc.constantFrom('read', 'write', 'admin', 'root', 1),
    prefixes: fc.oneof(fc.array(fc.string({ unit: 'binary' })), fc.jsonValue()),
  });
  fc.assert(
    fc.property(fc.oneof(plausible, fc.jsonValue()), (input) => {
      let user;
      try {
        user = checkUser(input);
      } catch (error) {
        return void expect(['MALFORMED', 'TOO_LARGE']).toContain(error.code);
      }
      expect(checkUser(JSON.parse(JSON.stringify(user)))).toEqual(user);
      expect(user.prefixes).not.toContain('');
    }),
    fuzz(),
  );
});
