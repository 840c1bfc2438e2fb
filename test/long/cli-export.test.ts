// `testclient export` and `import`, between two clusters of real nodes.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { ExportEncoder } from '../../src/protocol/export-format.js';
import { redisClient } from '../ports/api-clients.js';
import { exchange } from '../ports/memory-apis.js';
import { expectAll, keysNamed, putAll } from '../support/data.js';
import { sharedSandbox } from '../support/sandbox.js';

const [here, there] = [await sharedSandbox(), await sharedSandbox()];
const [sources, [target]] = await Promise.all([here.cluster(3, { apis: true }), there.cluster(1, { apis: true })]);
const [from, to] = [await here.connect(sources), await there.connect([target])];

async function listed(store, prefix) {
  const keys = [];
  for await (const key of store.list(prefix)) keys.push(key);
  return keys;
}

test('strings, hashes and sets arrive with their expiries, and deleted keys do not', async () => {
  const [large, oddKey, wide] = [randomBytes(5_000_000), Buffer.from('all/\xff\n\0', 'latin1'), 'w'.repeat(200_000)];
  await Promise.all([
    from.put('all/large', large, { ttlMs: 3_600_000 }),
    from.put(oddKey, ''),
    from.put('allow', 'outside'),
  ]);
  await from.put('all/deleted', 'x').then(() => from.delete('all/deleted'));
  const [source, redis] = [redisClient(sources[0]), redisClient(target)];
  await source.hset('all/hash', { name: 'Ada', wide });
  await source.sadd('all/set', 'a', 'b');
  await source.pexpire('all/set', 3_600_000);
  await to.put('all/hash', 'a string that is overwritten', { ttlMs: 3_600_000 });

  const file = here.file('all.export');
  const exported = JSON.parse(await here.must(sources[1], 'export', 'all/', '-o', file, '--json'));
  expect(exported).toEqual({ keys: 4, bytes: fs.statSync(file).size, file });
  const imported = JSON.parse(await there.must(target, 'import', file, '--json'));
  expect(imported).toEqual({ keys: 4, kept: 0, expired: 0, locks: 0, bytes: exported.bytes });

  expect(await listed(to, 'all')).toEqual(await listed(from, 'all/'));
  expect([(await to.get('all/large')).equals(large), (await to.get(oddKey)).length]).toEqual([true, 0]);
  expect([await redis.hgetall('all/hash'), await redis.pttl('all/hash')]).toEqual([{ name: 'Ada', wide }, -1]);
  expect([await redis.sadd('all/set', 'b', 'c'), await redis.smembers('all/set')]).toEqual([1, ['a', 'b', 'c']]);
  for (const key of ['all/large', 'all/set']) {
    const later = (await redis.pexpiretime(key)) - (await source.pexpiretime(key));
    expect([later >= 0, await redis.pttl(key)]).toEqual([true, expect.toSatisfy((ms) => ms > 0 && ms <= 3_600_000)]);
  }
});

test.for([
  ['set', '01000000', 'it is empty'],
  ['set', '010000020000016100000161', 'a name twice'],
  ['hash', '0100000100000161', 'cut short'],
  ['hash', '09000000', 'format 9'],
  ['hash', '01'.repeat(1_048_577), '1048576 bytes at most'],
])('a malformed %s is refused (%#)', async ([type, hex, reason]) => {
  const [encoder, bytes] = [new ExportEncoder(), Buffer.from(hex, 'hex')];
  encoder.key({ key: Buffer.from('malformed'), type, expiresAt: undefined, size: bytes.length }, bytes);
  encoder.end();
  const { code, err } = await there.spawnTestclient(target, ['import', '-'], { input: encoder.take() }).done;
  expect([code, err]).toEqual([4, expect.stringMatching(`at the key "malformed": .*${reason}`)]);
  expect(await listed(to, 'malformed')).toEqual([]);
});

test('a typed put by TCP is checked also if its body is not inline, and is never read as a string', async () => {
  const [good, bad] = ['\x01\0\0\x01\0\0\x01a', '\x01\0\0\x02\0\0\x01a'];
  const replies = async (input) => (await exchange(target.plan.address.port, input)).split('\r\n');
  expect(await replies(`PUT tcp 8 type=set\r\n${bad}`)).toEqual(['200', expect.stringContaining('cut short'), '']);
  expect(await replies('PUT tcp 0 inline=1 type=list\r\n')).toEqual([expect.stringMatching(/^400 /), '']);
  // The first put keeps the key busy, so that the others queue up behind it.
  const put = (body, options) => `PUT tcp ${body.length} inline=1${options}\r\n${body}`;
  const [, , , plain, typed, body] = await replies(
    `${put('a', '')}${put('b', '')}${put(good, ' type=set')}GET tcp\r\nGET tcp typed=1\r\n`,
  );
  expect([plain, typed, body]).toEqual([
    expect.stringMatching(/^409 WRONG_TYPE/),
    expect.stringMatching(/^200 8 \w+ 0 set$/),
    good,
  ]);
});

test('an import that was killed can be run again, and --if-absent undoes only deletes', async () => {
  const keys = keysNamed('again', 1500);
  await putAll(from, keys, 'first');
  const { bytes } = await here.testclient(sources[0], 'export', 'again/', '-o', '-');
  const killed = there.spawnTestclient(target, ['import', '-'], { input: null });
  killed.child.stdin.write(bytes.subarray(0, bytes.length / 2));
  await there.until('the import has begun', () => to.get(keys[0]));
  killed.child.kill('SIGKILL');
  await killed.done;
  const file = there.file('again.export', bytes);
  expect(await there.testclient(target, 'import', file)).toMatchObject({
    code: 0,
    out: '',
    err: 'Imported 1500 keys.',
  });
  await expectAll(to, keys, 'first');

  await Promise.all([from.delete(keys[0]), putAll(from, [keys[1]], 'second')]);
  const { err } = await here.testclient(sources[0], 'import', file, '--if-absent');
  expect(err).toBe('Imported 1 key. Kept the present value of 1499 keys.');
  await Promise.all([expectAll(from, [keys[0]], 'first'), expectAll(from, [keys[1]], 'second')]);
});

test('mistakes are named, with their exit codes', async () => {
  for (const [args, code, message] of [
    [['export'], 2, 'needs -o FILE'],
    [['export', '-o', '-', '--json'], 2, 'cannot both go to standard output'],
    [['export', '-o', 'no/such/folder'], 2, 'cannot be written'],
    [['import', 'missing'], 2, '"missing" cannot be read'],
    [['import', '.'], 2, 'it is a folder'],
    [['import', there.file('notes.txt', 'some notes')], 2, 'is not an export'],
    [['import', '-'], 4, 'The export is empty.\nNothing was imported.'],
  ]) {
    expect(await there.testclient(target, ...args)).toMatchObject({
      code,
      out: '',
      err: expect.stringContaining(message),
    });
  }
});

test('an export of a few keys does not replace that of all', async () => {
  const file = here.file('all-then-few.export');
  await here.must(sources[0], 'put', here.file('few', 'one'), '--key', 'few/1');
  await here.must(sources[0], 'put', here.file('many', 'x'.repeat(1000)), '--key', 'many/1');
  await here.must(sources[0], 'export', '-o', file);
  const whole = fs.readFileSync(file);
  const refused = await here.testclient(sources[0], 'export', 'few/', '-o', file);
  expect(refused).toMatchObject({ code: 4, err: expect.stringContaining('The export has 1 key in') });
  expect(fs.readFileSync(file).equals(whole)).toBe(true);
});

test('an export of no keys replaces a larger file only by force', async () => {
  const file = here.file('nightly.export', 'x'.repeat(1000));
  const refused = await here.testclient(sources[0], 'export', 'typo/', '-o', file);
  expect([refused.code, fs.statSync(file).size]).toEqual([4, 1000]);
  await here.must(sources[0], 'export', 'typo/', '-o', file, '--force');
  expect(fs.statSync(file).size).toBeLessThan(1000);
  await here.must(sources[0], 'export', 'typo/', '-o', file);
});

test('an export whose reader goes away is no success', async () => {
  await to.put('piped', randomBytes(2_000_000));
  const { child, done } = there.spawnTestclient(target, ['export', 'piped', '-o', '-']);
  child.stdout.destroy();
  expect(await done).toMatchObject({ code: 2, err: expect.stringContaining('incomplete') });
});

test('a user exports and imports only under its prefixes', async () => {
  await Promise.all(['anna/1', 'anna/2', 'ben/1'].map((key) => to.put(key, key)));
  await there.must(target, 'export', 'ben/', '-o', 'ben.export');
  const admin = await there.must(target, 'user', 'add', 'root', '--role', 'admin');
  const as = (user, secret, ...args) =>
    there.spawnTestclient(target, args, { env: { RINGSTORE_USER: user, RINGSTORE_PASSWORD: secret } }).done;
  const add = async (name, role) =>
    (await as('root', admin, 'user', 'add', name, '--role', role, '--prefix', 'anna/')).out;
  const [reader, writer] = [await add('reader', 'read'), await add('writer', 'write')];

  const exported = await as('reader', reader, 'export', '-o', 'anna.export', '--json');
  expect(JSON.parse(exported.out)).toMatchObject({ keys: 2 });
  expect(fs.readFileSync(there.file('anna.export'), 'latin1')).not.toContain('ben/');
  expect(await as('reader', reader, 'import', 'anna.export')).toMatchObject({ code: 4 });
  expect(await as('writer', writer, 'import', 'anna.export')).toMatchObject({ code: 0, err: 'Imported 2 keys.' });
  expect(await as('writer', writer, 'import', 'ben.export')).toMatchObject({
    code: 4,
    err: expect.stringContaining('stopped at the key "ben/1"'),
  });
});

test('an export goes on with one node dead, and without a quorum leaves the old file as it was', async () => {
  await putAll(from, keysNamed('last', 50), 'first', { consistency: 'all' });
  const args = ['export', 'last/', '-o', here.file('last.export')];
  await sources[2].kill();
  expect((await here.testclient(sources[0], ...args)).err).toMatch(/^Exported 50 keys/);
  const before = fs.readFileSync(args[3]);
  await sources[1].kill();
  expect((await here.testclient(sources[0], ...args)).code).toBe(3);
  expect(fs.readFileSync(args[3])).toEqual(before);
  expect((await here.testclient(sources[0], 'export', 'last/', '-o', '-', '--consistency', 'one')).bytes).toEqual(
    before,
  );
});
