// Conditions and increments on one connection to the store port, whose operations the test holds up and counts.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { StoreError } from '../../src/runtime/errors.js';
import { fuzz } from '../fuzz.js';
import { put, scriptedApi, times } from './scripted-api.js';

const statuses = (said) => said.match(/\d{3}(?=[ \r])/g);
const sum = (number) => `200 ${String(number).length}\r\n${number}`;

test('increments that arrive together go to their key together, and each has its own sum', async () => {
  const { memory, connect, hold } = scriptedApi();
  const [client, release] = [connect(), hold()];
  await client.send(times(100, () => 'INCR n 2\n'));
  expect(memory.calls).toHaveLength(100);
  release();
  expect(await client.send()).toBe(times(100, (i) => sum(2 * i + 2)));
});

test('an increment that overflows fails alone', async () => {
  const client = scriptedApi().connect();
  const said = await client.send('INCR n 9223372036854775806\nINCR n 2\nINCR n 1\n');
  expect(said).toMatch(/^200 19\r\n9223372036854775806413 TOO_LARGE .*\r\n200 19\r\n9223372036854775807$/);
});

test('a batch whose outcome is unknown says so for each increment, and is not run again', async () => {
  const { memory, connect } = scriptedApi();
  memory.before = () => Promise.reject(new StoreError('OUTCOME_UNKNOWN', 'Lost.'));
  expect(statuses(await connect().send('INCR n 1\nINCR n 1\n'))).toEqual(['504', '504']);
  expect(memory.calls).toHaveLength(2);
});

test('puts that are folded have versions of their own, and a condition holds only on the last', async () => {
  const { memory, connect } = scriptedApi();
  const client = connect();
  const said = await client.send(times(4, (i) => `${put('k', String(i))}GET k from=1\n`));
  expect(memory.calls.length).toBeLessThan(4);
  const versions = said.match(/[0-9a-f]{16,}/g);
  const [written, read] = [0, 1].map((odd) => versions.filter((_, at) => at % 2 === odd));
  expect([new Set(written).size, read]).toEqual([4, written]);
  const deletes = written.map((version) => `DELETE k if=${version}\n`).join('');
  expect((await client.send(deletes)).match(/^\d+/gm)).toEqual(['412', '412', '412', '200']);
});

test('conditions and increments take effect in the order sent, among plain requests', async () => {
  const verbs = fc.array(fc.constantFrom('put', 'create', 'incr', 'incr', 'get', 'delete'), {
    maxLength: 30,
    size: 'max',
  });
  const property = fc.asyncProperty(verbs, fc.infiniteStream(fc.nat(20)), async (script, delays) => {
    const { memory, connect } = scriptedApi();
    memory.before = async () => {
      for (let turns = delays.next().value; turns > 0; turns--) await null;
    };
    let [input, expected, value] = ['', '', undefined];
    for (const [at, verb] of script.entries()) {
      const next = String(100 * at);
      const lines = { put: put('k', next), create: put('k', next, ' if=absent'), incr: 'INCR k 1\n' };
      input += lines[verb] ?? `${verb} k\n`;
      if (verb === 'create' && value) expected += 'CONFLICT';
      else if (verb === 'put' || verb === 'create') [expected, value] = [`${expected}STORED`, next];
      else if (verb === 'incr') expected += sum((value = String(Number(value ?? 0) + 1)));
      else if (!value) expected += 'NOT_FOUND';
      else if (verb === 'get') expected += sum(value);
      else [expected, value] = [`${expected}200\r\n`, undefined];
    }
    const said = await connect().send(input);
    expect(said.replace(/200 0 \w+\r\n/g, 'STORED').replace(/4\d\d ([A-Z_]+) .*\r\n/g, '$1')).toBe(expected);
  });
  await fc.assert(property, fuzz());
});

test.each([
  [put('k', 'v', ' if='), /absent or a version/],
  [put('k', 'v', ' if=present'), /absent or a version/],
  [put('k', 'v', ' if=absent if=1f'), /only one if=/],
  [put('k', 'v', ' ttl=keep'), /whole number/],
  ['GET k if=absent\n', /not an option/],
  ['INCR k\n', /INCR <key> <by>/],
  ['INCR k 1.5\n', /64-bit/],
  ['INCR k 9223372036854775808\n', /64-bit/],
])('%j is refused', async (request, reason) => {
  const { memory, connect } = scriptedApi();
  expect(await connect().send(request)).toMatch(new RegExp(`^400 .*${reason.source}`));
  expect(memory.calls).toEqual([]);
});
