import { describe, expect, test } from 'vitest';
import { StoreError } from '../../src/runtime/errors.js';
import { put, scriptedApi, times } from './scripted-api.js';

/** The reply to the put that is given the `n`th version. */
const stored = (n) => `200 0 ${String(n).padStart(16, '0')}\r\n`;
const LARGE = 'x'.repeat(200_000);

describe('requests', () => {
  test('put, get and delete, with bare line feeds and in either case', async () => {
    const client = scriptedApi().connect();
    expect(await client.send('put caf%C3%A9 5\n')).toBe('200\r\n');
    expect(await client.send('hello')).toBe(stored(1));
    expect(await client.send('\r\n  GET   café\n')).toBe('200 5\r\nhello');
    expect(await client.send('DELETE café\r\nDELETE café\r\nGET café\r\n')).toMatch(
      /^200\r\n(404 NOT_FOUND .*\r\n){2}$/,
    );
    expect(await client.send('PUT empty 0\r\nGET empty\r\n')).toBe(`200\r\n${stored(4)}200 0\r\n`);
  });

  test('a conversation reads the same when split at every byte', async () => {
    const script = `${put('a=b', 'GET x\r\n')}PUT c 2\nhiGET a=b\r\nGET c\nPING\n`;
    for (let at = 1; at < script.length; at++) {
      const client = scriptedApi().connect();
      const said = (await client.send(script.slice(0, at))) + (await client.send(script.slice(at)));
      expect(said).toBe(`${stored(1)}200\r\n${stored(2)}200 7\r\nGET x\r\n200 2\r\nhi200\r\n`);
    }
  });

  test('options reach the operation', async () => {
    const { memory, connect } = scriptedApi();
    await connect().send(put('k', 'v', ' ttl=5000 consistency=ALL'));
    expect(memory.calls).toEqual([{ operation: 'put', key: 'k', ttlMs: 5000, consistency: 'all' }]);
  });

  test('another node is named before the body is asked for, unless the request says proxy=1', async () => {
    const { memory, connect } = scriptedApi();
    memory.keys.redirectFor = () => '127.0.0.2:9000';
    const client = connect();
    expect(await client.send(`PUT k 5\r\n${put('k', 'v')}GET k\r\nDELETE k\r\n`)).toBe(
      '300 127.0.0.2:9000\r\n'.repeat(4),
    );
    expect(memory.calls).toEqual([]);
    expect(await client.send('PUT k 1 proxy=1\r\nvGET k proxy=1\r\n')).toBe(`200\r\n${stored(1)}200 1\r\nv`);
  });

  test('max and from choose what part of a value comes', async () => {
    const client = scriptedApi().connect();
    await client.send(put('k', 'hello'));
    expect(await client.send('GET k max=4\r\n')).toMatch(/^413 /);
    expect(await client.send('GET k max=5 from=3\r\n')).toBe('200 2 0000000000000001\r\nlo');
    expect(await client.send('GET k expiry=1\r\n')).toBe('200 5 0000000000000001 0\r\nhello');
  });

  test.each([
    ['FETCH k', /^400 MALFORMED "FETCH" is not a verb. Use one of PUT, GET/],
    ['constructor', /^400 /],
    ['GET', /^400 .*Write GET <key>/],
    ['GET my key', /^400 .*"key" is not an option.*%20/],
    ['GET k consistancy=one', /^400 .*consistancy/],
    ['GET k consistency=most', /^400 .*one, quorum or all/],
    ['GET 100%', /^400 .*%25/],
    ['PUT k -1', /^400 .*not a length/],
    ['PUT k 5 ttl=soon', /^400 .*ttl must be a whole number/],
    ['PUT k 64000000001', /^413 /],
    [`PUT ${'k'.repeat(1025)} 5`, /^413 .*1025 bytes/],
    ['PUT k 10 inline=1 tll=5\r\nDELETE k', /^400 .*tll[^\n]*\n$/],
    ['STORE k 10 inline=1\r\nDELETE k', /^400 [^\n]*\n$/],
  ])('%s is refused, and the connection stays usable', async (line, refusal) => {
    const { memory, connect } = scriptedApi();
    const client = connect();
    expect(await client.send(`${line}\r\n`)).toMatch(refusal);
    expect(await client.send('PING\r\n')).toBe('200\r\n');
    expect(memory.calls).toEqual([]);
  });

  test.each([
    ['an inline body of unknown length', 'PUT k many inline=1\r\nDELETE k\r\n', /^400 /],
    ["a browser's request", 'POST / HTTP/1.1\r\n\r\nDELETE k\r\n', /^400 .*--http-port/],
    ['a TLS handshake', '\x16\x03\x01', /^400 .*--certs/],
  ])('%s ends the connection, and what follows is not obeyed', async (_, input, refusal) => {
    const { memory, connect } = scriptedApi();
    const client = connect();
    expect(await client.send(input)).toMatch(refusal);
    expect([client.closed, memory.calls]).toEqual(['ended', []]);
  });

  test('a client that has said all still gets its replies', async () => {
    const client = scriptedApi().connect();
    client.push('PUT k 1\nvGET k\n');
    client.end();
    expect([await client.send(), client.closed]).toEqual([`200\r\n${stored(1)}200 1\r\nv`, 'ended']);
  });

  test('every finished request is observed', async () => {
    const { admission, memory, connect } = scriptedApi();
    const seen = [];
    admission.observe((...observation) => seen.push(observation));
    memory.before = (operation) => operation === 'get' && Promise.reject(new StoreError('NOT_MEMBER', 'Join it.'));
    expect(await connect().send(`${put('k', 'v')}GET k\r\n`)).toBe(`${stored(1)}503 NOT_MEMBER Join it.\r\n`);
    expect(seen).toEqual([
      ['native', 'put', 0, undefined],
      ['native', 'get', 0, 'NOT_MEMBER'],
    ]);
  });
});

describe('pipelining', () => {
  test('keys go side by side, and their replies come in order in one write', async () => {
    const { memory, connect, hold } = scriptedApi();
    const client = connect();
    const release = hold((_, key) => key === 'slow');
    expect(await client.send(`${put('slow', '1')}${put('quick', '2')}GET quick\r\n`)).toBe('');
    expect([...memory.records.keys()]).toEqual(['quick']);
    release();
    expect([await client.send(), client.writes]).toEqual([`${stored(2)}${stored(1)}200 1\r\n2`, 1]);
  });

  test('a hot key costs a few operations, and every read sees the put before it', async () => {
    const { memory, connect } = scriptedApi();
    const said = await connect().send(times(10, (i) => `${put('hot', String(i))}GET hot\r\nGET hot\r\n`));
    expect(said.replace(/ 0 \w+/g, '')).toBe(times(10, (i) => `200\r\n200 1\r\n${i}200 1\r\n${i}`));
    expect(memory.calls.map(({ operation }) => operation)).toEqual(['put', 'get', 'put']);
    expect(String(memory.records.get('hot').bytes)).toBe('9');
  });

  test('requests of different consistency, and puts that expire, are never folded', async () => {
    const { memory, connect } = scriptedApi();
    await connect().send(
      `GET k\nGET k consistency=one\nGET k\n${put('k', 'a')}${put('k', 'b', ' ttl=9999')}${put('k', 'c')}`,
    );
    expect(memory.calls).toHaveLength(6);
  });

  test('a read never reports a folded put that failed', async () => {
    const { memory, connect } = scriptedApi();
    memory.before = (operation) => operation === 'put' && Promise.reject(new StoreError('OUTCOME_UNKNOWN', 'Lost.'));
    const said = await connect().send(`GET k\n${put('k', 'a')}GET k\n${put('k', 'b')}`);
    expect(said.match(/^\d+/gm)).toEqual(['404', '504', '503', '504']);
  });

  test('a put waits until the large value before it has been sent', async () => {
    const client = scriptedApi().connect();
    await client.send(put('k', LARGE));
    expect((await client.send(`GET k\r\n${put('k', 'new')}GET k\r\n`)).replace(LARGE, '…')).toBe(
      `200 200000\r\n…${stored(2)}200 3\r\nnew`,
    );
  });
});

describe('transfers that fail', () => {
  test.each(['PUT k 10\r\n12345', 'PUT k 10 inline=1\r\n12345'])('%j stores nothing', async (start) => {
    for (const ending of ['end', 'hangUp']) {
      const { memory, connect, settle } = scriptedApi();
      const client = connect();
      await client.send(start);
      client[ending]();
      await settle();
      expect([memory.records.size, client.closed !== '']).toEqual([0, true]);
    }
  });

  test('the rest of an upload that the node gave up on is not read as requests', async () => {
    const { memory, connect } = scriptedApi();
    memory.keys.put = async (_, body) => {
      await body[Symbol.asyncIterator]().next();
      throw new StoreError('NO_ROOM', 'Full.');
    };
    const client = connect();
    expect(await client.send('PUT k 12\r\nab')).toBe('200\r\n507 NO_ROOM Full.\r\n');
    expect(await client.send('\nDELETE k\nPING\n')).toBe('200\r\n');
  });

  test.each([
    ['before its first byte is a refusal', 0, /^500 DAMAGED Bad.\r\n200\r\n$/, ''],
    ['later breaks the connection', 65_536, /^200 200000\r\nx{65536}$/, 'destroyed'],
  ])('a value that fails %s', async (_, offset, reply, closed) => {
    const { memory, connect } = scriptedApi();
    const client = connect();
    await client.send(put('k', LARGE));
    memory.before = (_, __, at) => at === offset && Promise.reject(new StoreError('DAMAGED', 'Bad.'));
    expect(await client.send('GET k\r\nPING\r\n')).toMatch(reply);
    expect(client.closed).toBe(closed);
  });

  test('a value that fails after its last byte still arrives short', async () => {
    const { memory, connect } = scriptedApi();
    async function* stream() {
      yield* [Buffer.from(LARGE), Buffer.from('end')];
      throw new StoreError('DAMAGED', 'Bad.');
    }
    memory.keys.get = async () => ({ type: 'string', size: LARGE.length + 3, stream });
    expect((await connect().send('GET k\r\n')).replace(LARGE, '…')).toBe('200 200003\r\n…');
  });
});

describe('peers', () => {
  test('a node is handed over with its line and what followed', async () => {
    const peers = [];
    const client = scriptedApi({ onPeer: (_, line, rest) => peers.push([line, String(rest)]) }).connect();
    for (const piece of ['P', 'EER 1 ', 'name\r\nframes']) await client.send(piece);
    expect(peers).toEqual([['PEER 1 name', 'frames']]);
  });

  test("a client's certificate cannot act as a node", async () => {
    const client = scriptedApi({ onPeer: () => expect.unreachable() }).connect(false);
    expect(await client.send('PEER 1\r\n')).toMatch(/^403 /);
  });

  test('a port that serves part of the protocol says why', async () => {
    expect(await scriptedApi({ otherVerbs: 'Backups only.' }).connect().send('SCAN\n')).toBe(
      '403 NOT_ALLOWED Backups only.\r\n',
    );
  });
});
