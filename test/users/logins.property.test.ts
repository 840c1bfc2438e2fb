// The three ports over operations in memory, with clients whose every byte the test decides.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Admission } from '../../src/api/connection/admission.js';
import { httpApi } from '../../src/api/http/api.js';
import { clusterCommands } from '../../src/api/native/cluster-commands.js';
import { NativeApi } from '../../src/api/native/api.js';
import { Callers } from '../../src/api/operations/callers.js';
import { respApi } from '../../src/api/resp/api.js';
import { encodeRequest } from '../../src/protocol/request.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { silentLogger } from '../../src/runtime/logger.js';
import { TableFile } from '../../src/users/table-file.js';
import { sha256, UserTable } from '../../src/users/user-table.js';
import { memoryOperations } from '../api/memory-operations.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, cuts, edited, edits, piecesOf } from '../mutations.js';

const bytes = (text) => Buffer.from(text, 'latin1');
const secretOf = (name) => sha256(`the secret of ${name}`).toString('hex');
const userOf = (name) => ({ name, role: 'read', prefixes: [`${name}/`], hash: sha256(secretOf(name)).toString('hex') });
const NAMES = ['shop', 'bank', 'gone'];
const table = UserTable.EMPTY.merge({ users: NAMES.map(userOf), removed: [userOf('gone').hash] });

let now = 0;
/** The wait after a failed login passes at once. No timeout ever does, so a port that waits for one fails the test. */
const clock = {
  now: () => (now += LIMITS.failedLoginMs),
  wall: () => 0,
  soon: (action) => void setImmediate(action),
  after(ms, action) {
    const immediate = ms <= LIMITS.failedLoginMs ? setImmediate(action) : undefined;
    return { cancel: () => clearImmediate(immediate) };
  },
};

const memory = memoryOperations();
for (const name of NAMES) memory.records.set(`${name}/a`, { bytes: bytes(`<value of ${name}>`), version: '1' });
memory.records.set('shop/b', { bytes: bytes('<value of nobody>'), version: '1' });
const currency = { isCompared: true, requireCompared() {}, comparison() {} };
const users = new TableFile(undefined, '', table);
const callers = new Callers({
  node: { ...memory, backups: {} },
  users,
  currency,
  changesOver: async () => {},
  clock,
  warn() {},
});
const parts = { callers, admission: new Admission(clock, silentLogger), clock };
const native = new NativeApi({}, parts.admission, clock, { access: { callers, commandsOver: clusterCommands } });
const [resp, http] = [respApi(parts), await httpApi(parts)];

const command = (...words) => `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join('')}`;
const redis = (login) => ({
  accept: (connection) => resp.serve(connection, () => {}),
  login,
  reads: NAMES.map((name) => command('GET', `${name}/a`)).join(''),
  wrong: /^-WRONGPASS .*\r\n(-NOAUTH .*\r\n){3}$/,
  failure: /^-(?!ERR|NOAUTH|NOPERM|NOPROTO|WRONGPASS)/m,
});
const basic = (name, secret) => `Authorization: Basic ${bytes(`${name}:${secret}`).toString('base64')}\r\n`;

/** `login` goes before `reads`, which asks for the key of each user. */
const APIS = {
  'the native AUTH': {
    accept: (connection) => native.accept(connection),
    login: (name, secret) => encodeRequest('AUTH', [name, secret].filter(Boolean).map(bytes)),
    reads: NAMES.map((name) => `GET ${name}/a\r\n`).join(''),
    wrong: /^403 NOT_ALLOWED The user name or the secret is wrong.*\r\n$/,
    failure: /^5\d\d /m,
  },
  "Redis's AUTH": redis((name, secret) => command('AUTH', ...[name, secret].filter(Boolean))),
  "Redis's HELLO": redis((name, secret) => command('HELLO', '3', 'AUTH', name, secret, 'SETNAME', 'app')),
  "HTTP's Authorization": {
    accept: (connection) => http.serve(connection, () => {}),
    login: (name, secret) =>
      ['shop', 'bank']
        .map((owner) => `GET /v1/keys/${owner}/a HTTP/1.1\r\nHost: localhost\r\n${basic(name, secret)}\r\n`)
        .join(''),
    // A login holds for its own request only.
    reads: 'GET /v1/keys/shop/b HTTP/1.1\r\nHost: localhost\r\n\r\n',
    wrong: /^HTTP\/1.1 401 (?!.*HTTP\/1.1 )/s,
    failure: /HTTP\/1.1 5\d\d /,
  },
};

/** Sends the pieces, closes the sending side, and resolves to all that the port said before it closed. */
async function exchange(api, pieces) {
  let [events, said, closed, paused] = [undefined, '', false, false];
  const close = () => {
    if (!closed) setImmediate(() => events.close());
    closed = true;
  };
  api.accept({
    remote: 'a test',
    buffered: 0,
    attach: (next) => (events = next),
    write: (...parts) => ((said += closed ? '' : Buffer.concat(parts).toString('latin1')), true),
    pause: () => (paused = true),
    resume: () => (paused = false),
    end: close,
    destroy: close,
  });
  const steps = [...pieces.map((piece) => () => events.data(piece)), () => events.end()];
  for (let turn = 0; turn < 1000 && !closed; turn++) {
    if (!paused) steps.shift()?.();
    await new Promise(setImmediate);
  }
  expect(closed, 'the port closes the connection').toBe(true);
  return said;
}

const ownersIn = (said) => [...new Set([...said.matchAll(/<value of (\w+)>/g)].map(([, name]) => name))];
const nearly = (valid) =>
  fc
    .oneof(
      { weight: 4, arbitrary: valid.map(bytes) },
      fc.tuple(valid, edits).map(([text, list]) => edited(bytes(text), list)),
      anyBytes(),
    )
    .map((all) => all.toString('latin1'));

describe.for(Object.keys(APIS))('%s', (title) => {
  const api = APIS[title];

  test("lets in exactly those with a user's secret and no other name, however the input is split", async () => {
    const names = nearly(fc.constantFrom(...NAMES, '', 'default')).filter((name) => !name.includes(':'));
    const secrets = nearly(fc.constantFrom(...NAMES.map(secretOf))).filter(Boolean);
    const property = fc.asyncProperty(names, secrets, cuts, async (name, secret, places) => {
      const said = await exchange(api, piecesOf(bytes(api.login(name, secret) + api.reads), places));
      const user = ['shop', 'bank'].filter((one) => secret === secretOf(one) && [one, '', 'default'].includes(name));
      expect(ownersIn(said), said).toEqual(user);
      if (user.length === 0) expect(said).toMatch(api.wrong);
    });
    await fc.assert(property, fuzz(60));
  });

  test('answers a mangled login without failing, without more rights, and without quoting the secret', async () => {
    const mangled = (name) => {
      const login = bytes(api.login(name, secretOf(name)));
      return fc.tuple(
        fc.constant(name),
        fc.oneof({ weight: 5, arbitrary: edits.map((list) => edited(login, list)) }, anyBytes()),
      );
    };
    const property = fc.asyncProperty(
      fc.oneof(mangled('shop'), mangled('gone')),
      cuts,
      async ([name, login], places) => {
        const input = Buffer.concat([login, bytes(api.reads)]);
        const said = await exchange(api, piecesOf(input, places));
        expect(ownersIn(said).filter((owner) => owner !== 'shop' || name !== 'shop')).toEqual([]);
        expect(said).not.toMatch(api.failure);
        // Where the framing is broken, the port shows the line at fault and cannot know what it holds.
        expect(said.replace(/^-ERR Protocol error.*/m, '')).not.toContain(secretOf(name).slice(8, 24));
      },
    );
    await fc.assert(property, fuzz(80));
  });
});
