// Tries every operation at every port of a real node, as every kind of caller.
import diagnostics from 'node:diagnostics_channel';
import fs from 'node:fs';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { TRANSACTION_COMMANDS } from '../../src/api/resp/transaction.js';
import { createAuthority, issueCertificate } from '../../src/node/certificate-authority.js';
import { memoryApis } from '../ports/memory-apis.js';
import { sharedSandbox } from '../support/sandbox.js';
import { OPERATIONS, type Row } from './operations.js';

const ROLES = ['nobody', 'read', 'write', 'admin'];
const PREFIXES = ['own/', 'restic/own/'];
const REFUSED = /Authentication required|needs the role|may use only names|^HTTP\/1.1 40[13] /;
/** A request that fails for its form would show nothing about permissions. */
const MISWRITTEN = /MALFORMED|wrong number|syntax error|unknown command|No such path/;
/** Names and values outside the prefixes have this word. */
const HIDDEN = 'classified';

const box = await sharedSandbox();
const [node, peer] = await box.cluster(2, { apis: true });
const ports = { native: node.plan.address.port, resp: node.respPort, http: node.httpPort };
const words = {
  PEER: peer.accessPoint,
  CERTIFICATE: (await issueCertificate(await createAuthority(), undefined)).certificate,
};

const exchange = (port, input) => text(net.connect(port, '127.0.0.1').end(input));

function send({ api, request, body }: Pick<Row, 'api' | 'request' | 'body'>, secret?, area = 'own') {
  const fill = (text) =>
    text.replace(/AREA|SECRET|SESSION$|SESSION(?= )|PEER|CERTIFICATE/g, (word) => ({ ...words, AREA: area })[word]);
  if (api === 'http') {
    const login = secret ? `Authorization: Basic ${btoa(`:${secret}`)}\r\n` : '';
    const rest = body === undefined ? '\r\n' : `Content-Length: ${fill(body).length}\r\n\r\n${fill(body)}`;
    return exchange(ports.http, `${fill(request)} HTTP/1.1\r\nHost: node\r\n${login}${rest}`);
  }
  const lines = [...(secret ? [`AUTH ${secret}`] : []), ...fill(request).split('; ')].join('\r\n');
  if (body === undefined) return exchange(ports[api], `${lines}\r\n`);
  return exchange(ports[api], `${lines.replace('LENGTH', `${fill(body).length} inline=1`)}\r\n${fill(body)}`);
}

const jsonIn = (answer) => JSON.parse(answer.slice(answer.search(/[{[]/)));
async function addUser(name, role, prefixes, as?) {
  const body = JSON.stringify({ name, role, prefixes });
  return jsonIn(await send({ api: 'native', request: 'USER-ADD LENGTH', body }, as)).secret;
}

const root = (words.SECRET = await addUser('root', 'admin', []));
await addUser('bystander', 'read', [], root);
const store = await box.connect([node], { password: root });
for (const name of ['own/file', 'other/file', `other/${HIDDEN}`]) {
  await store.backups.backup(box.file('file', 'content'), 1, { name });
}
const asRoot = (api, request, body?) => send({ api, request, body }, root);

/** All that a refused request must leave as it is. */
async function everything(prefix = '') {
  const entries = [];
  for await (const key of store.list(prefix)) entries.push(await asRoot('native', `GET ${key} typed=1 from=0`));
  const { access, members, backup } = await store.node().state();
  const backups = (await store.backups.list()).filter(({ name }) => name.startsWith(prefix));
  return {
    entries,
    backups,
    members,
    capacity: backup.capacity,
    table: fs.readFileSync(`${node.folder}/users`, 'utf8'),
    access,
  };
}

test('the table lists every operation that a port has', async () => {
  const routes = [];
  const watch = ({ fastify }) =>
    fastify.addHook('onRoute', ({ method, url }) => void routes.push(...[method].flat().map((one) => `${one} ${url}`)));
  diagnostics.subscribe('fastify.initialization', watch);
  onTestFinished(() => void diagnostics.unsubscribe('fastify.initialization', watch));
  await memoryApis();
  const verbs = /Use one of (.*)\./.exec(await asRoot('native', 'NO-SUCH-VERB'))[1].split(', ');
  const commands = [...(await asRoot('resp', 'COMMAND')).matchAll(/\*7\r\n\$\d+\r\n(\w+)/g)].map(([, name]) =>
    name.toUpperCase(),
  );
  const served = {
    native: [...verbs, 'AUTH'],
    resp: [...commands, ...TRANSACTION_COMMANDS.keys(), 'AUTH', 'QUIT'],
    http: routes,
  };
  for (const [api, names] of Object.entries(served)) {
    const listed = OPERATIONS.filter((row) => row.api === api).map(({ name }) => name);
    expect(new Set(listed), api).toEqual(new Set(names));
  }
});

// The admin comes last, because it has the node leave.
test.each([
  ['nobody', []],
  ['read', PREFIXES],
  ['write', PREFIXES],
  ['read', []],
  ['write', []],
  ['admin', []],
])('the role %s with the prefixes %j may do what the table says, and nothing else', async (role, prefixes) => {
  const isConfined = prefixes.length > 0;
  const secret = role === 'nobody' ? undefined : await addUser(`${role}-${prefixes.length}`, role, prefixes, root);
  await asRoot(
    'resp',
    `MSET own/k 7 other/k ${HIDDEN} other/${HIDDEN} 1; HSET other/h f ${HIDDEN}; SADD other/s ${HIDDEN}`,
  );
  words.SESSION = jsonIn(await asRoot('native', 'RESTORE LENGTH', `other/${HIDDEN}`)).session;

  const tries = OPERATIONS.flatMap((row) => {
    const hasRole = ROLES.indexOf(role) >= ROLES.indexOf(row.needs);
    const own = { row, area: 'own', isAllowed: hasRole && !(isConfined && row.needsAllKeys) };
    const isNamed = `${row.request} ${row.body}`.includes('AREA');
    return isNamed && isConfined ? [own, { row, area: 'other', isAllowed: false }] : [own];
  });
  const wrong = [];
  async function attempt(isAllowed) {
    for (const { row, area } of tries.filter((one) => one.isAllowed === isAllowed)) {
      const answer = await send(row, secret, area);
      const isRight = isAllowed
        ? answer !== '' && !REFUSED.test(answer) && !MISWRITTEN.test(answer) && (row.answer?.test(answer) ?? true)
        : REFUSED.test(answer);
      const leaks = (isConfined || !secret) && answer.includes(HIDDEN);
      if (!isRight || leaks) wrong.push(`${row.api} ${row.request} in ${area}: ${answer.slice(0, 200)}`);
    }
  }

  const [before, outside] = [await everything(), await everything('other/')];
  await attempt(false);
  expect(await everything()).toEqual(before);
  await attempt(true);
  expect(wrong).toEqual([]);
  if (role === 'nobody' || role === 'read') expect(await everything()).toEqual(before);
  else if (isConfined) expect(await everything('other/')).toEqual(outside);
  // A reader's pipeline is answered request by request, though the node would fold them for a writer.
  if (role !== 'read') return;
  const answers = await exchange(ports.native, `AUTH ${secret}\r\nGET own/k\r\nPUT own/k 1 inline=1\r\n1GET own/k\r\n`);
  expect(answers.match(/[245]0\d /g)).toEqual(['200 ', '403 ', '200 ']);
});
