// The releases as real programs. `npm run test:upgrade` builds them before it runs these tests.
import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'vitest';
import { rootOf } from '../../scripts/build-release.mjs';
import { THIS_RELEASE } from '../../src/membership/state/releases.js';
import { until } from '../support/sandbox.js';

async function releaseIn(root) {
  const [store, testclient] = ['store', 'testclient'].map((name) => path.join(root, `dist/cli/${name}.js`));
  return { store, testclient, connect: (await import(path.join(root, 'dist/index.js'))).connect };
}

export const FIRST = await releaseIn(rootOf('1.0.0'));
export const LAST = await releaseIn(rootOf('1.1.0'));
export const NEW = await releaseIn(path.join(import.meta.dirname, '../..'));

export const KEYS = Array.from({ length: 300 }, (_, i) => `kept/${i}`);
export const namesOf = (nodes) => nodes.map(({ accessPoint }) => accessPoint);

export async function nodesOf(box, release, count, options?) {
  const nodes = [];
  while (nodes.length < count) nodes.push(Object.assign(await box.node(options), { script: release.store }));
  return nodes;
}

export async function upgrade(node, release = NEW) {
  await node.stop();
  node.script = release.store;
  await node.start();
}

export async function libraryOf(box, release, nodes, options = {}) {
  const store = await release.connect(namesOf(nodes), { certs: nodes[0].plan.clientCerts, ...options });
  box.beforeDiscard(() => store.close());
  return store;
}

export function testclientOf(box, release, { accessPoint, plan }) {
  return async (...args) => {
    const words = [
      release.testclient,
      accessPoint,
      ...args,
      ...(plan.clientCerts ? ['--certs', plan.clientCerts] : []),
    ];
    const { code, out, err } = await box.spawn(process.execPath, words).done;
    expect(code, `testclient ${args.join(' ')}: ${err}`).toBe(0);
    return out;
  };
}

export function untilRaised(nodes) {
  return until('the cluster is at the level of this version', async () =>
    (await Promise.all(nodes.map((node) => node.state()))).every(({ level }) => level.current === THIS_RELEASE.level),
  );
}

export async function fill(store) {
  await Promise.all([...KEYS, 'deleted'].map((key) => store.put(key, `value of ${key}`, { consistency: 'all' })));
  await store.delete('deleted');
}

export async function expectFilled(store) {
  const values = await Promise.all([...KEYS, 'deleted'].map((key) => store.get(key, { consistency: 'all' })));
  expect(values.map((value) => value?.toString())).toEqual([...KEYS.map((key) => `value of ${key}`), undefined]);
  const listed = [];
  for await (const key of store.list('kept/')) listed.push(key);
  expect(listed).toEqual(KEYS.toSorted());
}

export function expectSameFile(box, copy, original) {
  expect(fs.readFileSync(box.file(copy)).equals(fs.readFileSync(box.file(original))), copy).toBe(true);
}
