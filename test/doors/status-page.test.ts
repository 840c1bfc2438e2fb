import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { launchBrowser } from '../support/browser.js';
import { memoryDoors } from './memory-doors.js';

let browser;
afterAll(() => browser?.close());

async function opened(context) {
  browser ??= await launchBrowser(context);
  const doors = await memoryDoors();
  const page = await browser.newPage();
  page.setDefaultTimeout(90_000);
  onTestFinished(() => page.close());
  const report = doors.memory.cluster.report();
  const change = (changes) => (doors.memory.cluster.report = () => ({ ...report, ...changes }));
  const shows = (selector, text) => page.locator(selector, { hasText: text }).first().waitFor();
  return { ...doors, page, change, shows };
}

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
  change({ phase: 'outside', members: [] });
  await page.goto(url);
  await shows('#verdict', 'Not a member');

  change({ members: members(3) });
  await shows('#centre', '3 of 3');
  await shows('#verdict', 'Settled');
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
  expect(await page.locator('#warnings p').allTextContents()).toEqual(warnings);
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
  change({ cluster: markup, problem: markup });
  await page.goto(url);
  await shows('#problem', markup);
  await page.getByRole('searchbox').fill(markup);
  await page.keyboard.press('Enter');
  await shows('#location', `${markup} is in partition 7`);
  await shows('#location li', /127.0.0.1:9001\s*has the value/);
  expect(await page.locator('#pointer path').count()).toBe(1);
  expect(await page.locator('img').count()).toBe(1);

  await page.getByRole('searchbox').fill('k'.repeat(1025));
  await page.keyboard.press('Enter');
  await shows('#location', 'may have 1024');
});

test('it says when it has lost the node, and recovers', async (context) => {
  const { page, url, shows, close, reopen } = await opened(context);
  await page.goto(url);
  await shows('#verdict', 'Settled');
  await close();
  await shows('#lost', 'does not answer');
  await shows('#verdict', 'No contact');
  await reopen();
  await shows('#verdict', 'Settled');
  expect(await page.locator('#lost').isVisible()).toBe(false);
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
  await shows('#verdict', 'Settled');
  await page.getByRole('searchbox').fill('k');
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
