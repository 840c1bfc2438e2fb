import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { StoreError } from '../../src/runtime/errors.js';
import { HEALTHY } from '../api/memory-operations.js';
import { launchBrowser } from '../support/browser.js';
import { exchange, memoryApis } from '../ports/memory-apis.js';

let browser;
afterAll(() => browser?.close());

async function opened(context) {
  browser ??= await launchBrowser(context);
  const apis = await memoryApis();
  const page = await browser.newPage();
  page.setDefaultTimeout(90_000);
  onTestFinished(() => page.close());
  const report = apis.memory.cluster.report();
  const change = (changes) => (apis.memory.cluster.report = () => ({ ...report, ...changes }));
  const shows = (selector, text) => page.locator(selector, { hasText: text }).first().waitFor();
  return { ...apis, page, change, shows };
}

const failing = (message) => ({
  ...HEALTHY,
  status: 'failing',
  summary: 'in no cluster',
  findings: [{ condition: 'outside', status: 'failing', message }],
});

const members = (count) =>
  Array.from({ length: count }, (_, i) => ({
    node: `10.0.0.${i + 1}:9000`,
    counter: 0,
    up: true,
    tokens: 128,
    joining: false,
  }));

test('the page follows the cluster by itself, from its own files only', async (context) => {
  const { page, url, change, shows, memory } = await opened(context);
  const [requests, complaints] = [[], []];
  page.on('request', (request) => requests.push(`${request.method()} ${new URL(request.url()).origin}`));
  page.on('console', (message) => complaints.push(message.text())).on('pageerror', (error) => complaints.push(error));
  change({ phase: 'outside', members: [], health: failing('Run join.') });
  await page.goto(url);
  await shows('#verdict', 'failing in no cluster');

  change({ members: members(3) });
  await shows('#centre', '3 of 3');
  await shows('#verdict', 'healthy');
  const column = async (place) =>
    (await page.locator(`#members td:nth-child(${place})`).allTextContents()).map(parseFloat);
  expect((await column(3)).reduce((sum, share) => sum + share)).toBeCloseTo(100, 0);
  expect(await column(4)).toEqual([100, 100, 100]);

  const versions = ['1.2.0', '1.1.0', null];
  const level = { current: 2, supported: 3, waitingFor: ['10.0.0.2:9000'] };
  change({ members: members(3).map((member, i) => ({ ...member, version: versions[i] })), level });
  await shows('#identity', 'at level 2');
  await shows('#movement', 'Level 3 waits for the upgrade of 10.0.0.2:9000');
  expect(await page.locator('#members td:nth-child(5)').allTextContents()).toEqual(['1.2.0', '1.1.0', '–']);

  expect(await page.locator('#zone-heading').isHidden()).toBe(true);
  const warnings = ['Only <b>two</b> zones.', 'Uneven.'];
  change({ members: members(4).map((member, i) => ({ ...member, zone: i === 0 ? 'a' : 'b' })), warnings });
  await shows('#zone-heading', 'Zone');
  expect(await page.locator('#findings li').allTextContents()).toEqual(warnings);
  expect(await page.locator('#members td:nth-child(2)').allTextContents()).toEqual(['a', 'b', 'b', 'b']);
  expect((await column(5))[0]).toBe(100);

  const shares = await column(4);
  const moved = members(4).map((member, i) => ({
    ...member,
    node: `10.0.9.${i}:9000`,
    name: member.node,
    zone: i === 0 ? 'a' : 'b',
  }));
  change({ members: moved });
  await shows('#members', '10.0.9.0:9000 entry 10.0.0.1:9000');
  expect(await column(4)).toEqual(shares);

  const many = members(200);
  many[150].up = false;
  many[199].joining = true;
  memory.cluster.movement = () => ({
    finished: false,
    done: 9,
    total: 200,
    waitingFor: [many[150].node],
    blocked: null,
  });
  change({ members: many, leaving: ['10.0.1.1:9000'], events: [{ at: 0, node: many[150].node, event: 'down' }] });
  await shows('#centre', '199 of 200');
  expect((await page.locator('#members .badge').allTextContents()).slice(0, 4)).toEqual([
    'down',
    'leaving',
    'joining',
    'up',
  ]);
  expect(await page.locator('#shares path').count()).toBe(200);
  await shows('#movement', /9 of 200.*Waiting for 10.0.0.151:9000/);
  await shows('#events', /10.0.0.151:9000\s*went down/);
  expect(new Set(requests)).toEqual(new Set([`GET ${url}`]));
  expect(complaints).toEqual([]);
});

test('it shows where a key lives, and what users wrote stays text', async (context) => {
  const { page, url, change, shows, memory } = await opened(context);
  const markup = '<img src=x onerror=alert(1)>&+é';
  await memory.keys.put(Buffer.from(markup), Buffer.from('v'));
  change({ cluster: markup, health: failing(markup) });
  await page.goto(url);
  await shows('#findings', markup);
  await page.getByLabel('Where is a key?').fill(markup);
  await page.keyboard.press('Enter');
  await shows('#location', `${markup} is in partition 7`);
  await shows('#location li', /127.0.0.1:9001\s*has the value/);
  expect(await page.locator('#pointer path').count()).toBe(1);
  expect(await page.locator('img').count()).toBe(1);

  await page.getByLabel('Where is a key?').fill('k'.repeat(1025));
  await page.keyboard.press('Enter');
  await shows('#location', 'may have 1024');
});

test('it shows requests and backups, and fits a phone', async (context) => {
  const { page, url, shows, memory, backups, respPort, change } = await opened(context);
  const name = `<img src=x>${'long'.repeat(40)}`;
  backups.list = async () => [
    { name: 'whole', size: 2e6, degree: 2, copies: 2, madeAt: 2 },
    { name, size: 5, degree: 2, copies: 1, madeAt: 1 },
  ];
  change({ health: failing(name), members: members(3).map((member) => ({ ...member, zone: 'eu-central-1a' })) });
  await page.setViewportSize({ width: 360, height: 740 });
  await page.goto(url);
  await shows('#backups tr', 'whole');
  expect(await page.locator('#backups .name, #backups .badge').allTextContents()).toEqual([
    name,
    '1 of 2',
    'whole',
    '2 of 2',
  ]);

  memory.before = () => Promise.reject(new StoreError('UNAVAILABLE', 'No quorum.'));
  await exchange(respPort, 'GET a\r\nGET b\r\n');
  await shows('#requests tr', 'Redis');
  const [, requests, errors, median] = await page.locator('#requests td').allTextContents();
  expect([Number(requests) > 0, errors, median]).toEqual([true, requests, '≤ 0.25 ms']);
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
});

test('it browses by folder, page after page, and downloads whatever the name', async (context) => {
  const { page, url, shows, memory } = await opened(context);
  const put = (key) => memory.keys.put(Buffer.from(key, 'latin1'), Buffer.from(`of ${key}`));
  const odd = ['s3/b/../<img src=x> +%41?#\xc3\xa9', 's3/b/../line\n\xff'];
  const many = Array.from({ length: 60 }, (_, i) => `many/${String(i).padStart(2, '0')}`);
  for (const key of [...odd, ...many, 'top']) await put(key);
  memory.records.set('zash', { type: 'hash', bytes: Buffer.alloc(0), version: '1' });
  const names = () => page.locator('#entries .name').allTextContents();
  const open = async (label, next) => {
    await page.getByRole('button', { name: label, exact: true }).click();
    await shows('#entries', next);
  };
  await page.goto(url);
  await open('List', 'top');
  expect(await names()).toEqual(['many/', 's3/', 'top', 'zash']);
  expect(memory.calls.filter(({ operation }) => operation === 'list').length).toBeLessThan(5);
  await page.getByLabel('Download zash').click();
  await shows('#download-failure', /Could not download zash: .*hash/);

  await open('many/', '49');
  await open('Next page →', '59');
  expect(await names()).toEqual(['↑ Up', ...many.slice(50).map((key) => key.slice(5))]);
  await open('↑ Up', 'top');
  await open('s3/', 'b/');
  await open('b/', '../');
  await open('../', 'line');
  expect(await names()).toEqual(['↑ Up', '<img src=x> +%41?#é', 'line\\x0a\\xff']);
  for (const [at, key] of odd.entries()) {
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      page.locator('#entries .action').nth(at).click(),
    ]);
    expect(await text(await download.createReadStream())).toBe(`of ${key}`);
  }
  expect(await page.locator('img').count()).toBe(1);
});

test('it says when it has lost the node, and recovers', async (context) => {
  const { page, url, shows, close, reopen } = await opened(context);
  await page.goto(url);
  await shows('#verdict', 'healthy');
  await close();
  await shows('#findings', 'does not answer');
  await shows('#verdict', 'No contact');
  await reopen();
  await shows('#verdict', 'healthy');
  expect(await page.locator('#findings li').count()).toBe(0);
});

test('it works behind a reverse proxy that sends the address of the node as Host', async (context) => {
  const { page, url, shows } = await opened(context);
  const proxy = createServer((incoming, outgoing) => {
    const headers = { ...incoming.headers, host: new URL(url).host };
    request(url + incoming.url.replace('/ringstore', ''), { headers }, (answer) =>
      answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers)),
    )
      .on('error', () => outgoing.destroy())
      .end();
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void proxy.close());

  const refused = [];
  page.on('response', (response) => response.ok() || refused.push(response.url()));
  await page.goto(`http://127.0.0.1:${proxy.address().port}/ringstore/`);
  expect(refused).toEqual([]);
  await shows('#verdict', 'healthy');
  await page.getByLabel('Where is a key?').fill('k');
  await page.keyboard.press('Enter');
  await shows('#location', 'is in partition 7');
});

test('a page of another origin can neither read nor write', async (context) => {
  const { page, url, memory } = await opened(context);
  await memory.keys.put(Buffer.from('k'), Buffer.from('window.leaked = true'));
  memory.calls.length = 0;
  const form = `<form method="post" action="${url}/v1/keys/k"><button>post</button></form>`;
  const other = createServer((_, response) =>
    response.end(`<!doctype html><script src="${url}/v1/keys/k"></script>${form}`),
  );
  await once(other.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void other.close());

  await page.goto(`http://127.0.0.1:${other.address().port}/`);
  const attempts = [
    {},
    { mode: 'no-cors' },
    { method: 'PUT' },
    { method: 'DELETE' },
    { method: 'POST', mode: 'no-cors', body: 'x' },
  ];
  for (const attempt of attempts) {
    const outcome = page.evaluate(
      ([target, init]) =>
        fetch(target, init).then(
          (response) => response.text(),
          () => '',
        ),
      [`${url}/v1/keys/k`, attempt],
    );
    expect(await outcome).toBe('');
  }
  expect(await page.evaluate('window.leaked')).toBeUndefined();
  const [posted] = await Promise.all([page.waitForResponse(`${url}/v1/keys/k`), page.click('button')]);
  expect(posted.status()).toBe(403);
  expect(memory.calls).toEqual([]);
});

test('a stored page is saved, not run', async (context) => {
  const { page, url, memory } = await opened(context);
  await memory.keys.put(Buffer.from('a.html'), Buffer.from('<!doctype html><script>document.title = "ran"</script>'));
  const download = page.waitForEvent('download');
  await expect(page.goto(`${url}/v1/keys/a.html`)).rejects.toThrow(/Download is starting/);
  expect((await download).suggestedFilename()).toBe('a.html');
});
