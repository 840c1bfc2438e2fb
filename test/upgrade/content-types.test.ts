import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';
import { fill, KEYS, LAST, libraryOf, nodesOf, untilRaised, upgrade } from './releases.js';

test('beside old nodes a Content-Type is dropped as it always was, and a listing has its values', async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, LAST, 4, { apis: true });
  await box.form(nodes);
  await fill(await libraryOf(box, LAST, nodes));
  await upgrade(nodes[0]);
  await box.settled(nodes);
  const url = `http://127.0.0.1:${nodes[0].httpPort}/v1/keys`;
  async function typeAfterPut() {
    const put = await fetch(`${url}/typed`, { method: 'PUT', body: '{}', headers: { 'content-type': 'text/json' } });
    expect(put.status).toBe(200);
    return (await fetch(`${url}/typed`)).headers.get('content-type');
  }
  async function expectListed() {
    const { entries } = await (await fetch(`${url}?prefix=kept/&values=1`)).json();
    expect(entries.map(({ value }) => value)).toEqual(KEYS.toSorted().map((key) => `value of ${key}`));
  }
  expect(await typeAfterPut()).toBe('application/octet-stream');
  await expectListed();

  for (const node of nodes.slice(1)) await upgrade(node).then(() => box.settled(nodes));
  await untilRaised(nodes);
  expect(await typeAfterPut()).toBe('text/json');
  await expectListed();
});
