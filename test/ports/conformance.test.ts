// The same promises at every port of real nodes, with and without TLS.
import { randomBytes, randomUUID } from 'node:crypto';
import path from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { PortBlock } from '../../src/drill/ports.js';
import { writeCredentials } from '../../src/node/credential-folders.js';
import { makeCerts } from '../security/certificates.js';
import { Sandbox, until } from '../support/sandbox.js';
import { APIS, httpRequest, redisClient, tlsOptions, VERSIONED_APIS } from './api-clients.js';
import { exchange } from './memory-apis.js';

const NAMES = Object.keys(APIS);
const freshKey = () => Buffer.from(randomUUID());
const same = (actual, expected) => expect(actual?.equals(expected)).toBe(true);

describe.for(['plain', 'TLS'])('%s', (transport) => {
  let box;
  let nodes;
  beforeAll(async () => {
    box = new Sandbox(await PortBlock.claim());
    const certs = transport === 'TLS' ? box.file('certs') : undefined;
    if (certs) await writeCredentials(certs, ['127.0.0.1'], false);
    // With four, each node is no replica of some keys.
    nodes = await box.cluster(4, { apis: true, certs });
  });
  afterAll(() => box.discard(false));

  describe.for(NAMES)('the %s port', (name) => {
    test('stores values of any size, which every port of another node reads back', async () => {
      const api = await APIS[name](nodes[0]);
      const readers = await Promise.all(NAMES.map((other, at) => APIS[other](nodes[at + 1])));
      for (const size of [0, 1, 32_000, 33_000, 2 ** 20 + 1, 3_000_000]) {
        const [key, value] = [freshKey(), randomBytes(size)];
        await api.put(key, value);
        for (const reader of readers) same(await reader.get(key), value);
      }
    });

    test('takes any bytes as a key, up to the limit', async () => {
      const [api, native] = [await APIS[name](nodes[1]), await APIS.native(nodes[0])];
      const everyByte = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
      for (const key of [Buffer.from('a/../b c%20?é\r\n'), everyByte, Buffer.alloc(1024, 0xff), Buffer.of(0)]) {
        const value = freshKey();
        await api.put(key, value);
        same(await native.get(key), value);
        same(await api.get(key), value);
      }
      await expect(api.put(Buffer.alloc(1025), freshKey())).rejects.toThrow(/1024/);
    });

    test('overwrites, deletes and brings back, on any node', async () => {
      const apis = await Promise.all(nodes.map(APIS[name]));
      const key = freshKey();
      expect(await apis[0].delete(key)).toBe(false);
      for (const [at, api] of apis.entries()) {
        const [value, next] = [freshKey(), apis[(at + 1) % apis.length]];
        await next.put(key, randomBytes(40_000));
        await api.put(key, value);
        same(await next.get(key), value);
        expect(await api.delete(key)).toBe(true);
        expect(await next.get(key)).toBeUndefined();
      }
    });

    test('lets a key expire without uncovering the value before it', async () => {
      const [api, redis] = [await APIS[name](nodes[2]), redisClient(nodes[3])];
      const [brief, lasting, value] = [freshKey(), freshKey(), freshKey()];
      await api.put(brief, Buffer.from('older'));
      await api.put(brief, value, 100);
      await until('it has expired', async () => !(await api.get(brief))?.equals(value));
      expect(await api.get(brief)).toBeUndefined();
      expect(await api.delete(brief)).toBe(false);
      expect(await redis.pttl(brief)).toBe(-2);

      await api.put(lasting, value, 3_600_000);
      same(await api.get(lasting), value);
      expect(Math.ceil((await redis.ttl(lasting)) / 600)).toBe(6);
      await api.put(lasting, value);
      expect(await redis.ttl(lasting)).toBe(-1);
      // Redis clients may give any time that fits 64 bits.
      await expect(api.put(lasting, value, 2 ** (name === 'resp' ? 63 : 52))).rejects.toThrow();
    });

    test('serves many requests at once', async () => {
      const api = await APIS[name](nodes[3]);
      const keys = Array.from({ length: 40 }, freshKey);
      await Promise.all(keys.map((key) => api.put(key, key)));
      expect(await Promise.all(keys.map((key) => api.get(key)))).toEqual(keys);
    });
  });

  describe.for(VERSIONED_APIS)('conditions at the %s port', (name) => {
    const CONFLICT = { code: 'CONFLICT' };

    test('hold for values of any size, whose versions are the same at every port and node', async () => {
      const api = await APIS[name](nodes[0]);
      const readers = await Promise.all(VERSIONED_APIS.map((other, at) => APIS[other](nodes[at + 1])));
      const key = freshKey();
      const versions = [];
      for (const size of [0, 33_000, 1, 200_000, 3_000_000]) {
        const [value, previous] = [randomBytes(size), versions.at(-1)];
        versions.push(await api.putIf(key, value, previous));
        await expect(api.putIf(key, randomBytes(size), previous)).rejects.toMatchObject(CONFLICT);
        for (const reader of readers) {
          const entry = await reader.getEntry(key);
          expect([entry.version, entry.value.equals(value)]).toEqual([versions.at(-1), true]);
        }
      }
      expect(new Set(versions).size).toBe(5);
    });

    test('never hold again for a version that a delete or a plain put has ended', async () => {
      const [api, redis] = [await APIS[name](nodes[1]), await APIS.resp(nodes[2])];
      const [key, value] = [freshKey(), freshKey()];
      const first = await api.putIf(key, value);
      await api.deleteIf(key, first);
      await expect(api.deleteIf(key, first)).rejects.toMatchObject(CONFLICT);
      const second = await api.putIf(key, value);
      await expect(api.putIf(key, value, first)).rejects.toMatchObject(CONFLICT);
      await redis.put(key, value);
      await expect(api.deleteIf(key, second)).rejects.toMatchObject(CONFLICT);
      same(await api.get(key), value);
    });

    test('let exactly one of many racing writers through', async () => {
      const apis = await Promise.all([...nodes, ...nodes].map(APIS[name]));
      const key = freshKey();
      for (let round = 0, version; round < 3; round++) {
        const race = apis.map((api, at) => api.putIf(key, Buffer.of(at), version).catch(({ code }) => code));
        const outcomes = await Promise.all(race);
        const entry = await apis[0].getEntry(key);
        expect(outcomes).toEqual(apis.map((_, at) => (at === entry.value[0] ? entry.version : 'CONFLICT')));
        version = entry.version;
      }
    });
  });

  test('/v1/state is what testclient prints, and /metrics counts all three ports', async () => {
    const shapeOf = (state) => ({ fields: Object.keys(state).sort(), node: state.node, backup: state.backup });
    const printed = JSON.parse(await box.must(nodes[0], 'state', '--json'));
    expect(shapeOf(JSON.parse((await httpRequest(nodes[0], 'GET', '/v1/state')).bytes))).toEqual(shapeOf(printed));
    const apis = await Promise.all(NAMES.map((name) => APIS[name](nodes[0])));
    await until('all are counted', async () => {
      for (const api of apis) await api.get(freshKey());
      const metrics = String((await httpRequest(nodes[0], 'GET', '/metrics')).bytes);
      return NAMES.every((name) => metrics.includes(`_count{door="${name}",operation="get"}`));
    });
  });

  if (transport === 'TLS') {
    test('strangers are turned away, each in the words of its protocol', async () => {
      const [node] = nodes;
      const { ca } = tlsOptions(node.plan.clientCerts);
      const foreign = { ...tlsOptions(path.join(await makeCerts('127.0.0.1'), 'client')), ca };
      for (const tls of [null, { ca }, foreign]) {
        const { status, bytes } = await httpRequest(node, 'PUT', '/v1/keys/stranger', 'x', tls);
        expect([status, JSON.parse(bytes).error.message]).toEqual([403, expect.stringMatching(/certificate|TLS/)]);
        const redis = redisClient(node, tls).on('error', () => {});
        await expect(redis.set('stranger', 'x')).rejects.toThrow();
      }
      expect(await exchange(node.respPort, 'SET stranger x\r\n')).toMatch(/^-ERR .*(certificate|TLS)/);
      expect(await redisClient(node).exists('stranger')).toBe(0);
    });
  }

  test('without a quorum every port says that nothing changed', async () => {
    const apis = await Promise.all(NAMES.map((name) => APIS[name](nodes[0])));
    await Promise.all(nodes.slice(1).map((node) => node.kill()));
    for (const api of apis) {
      await expect(api.get(freshKey())).rejects.toMatchObject({ code: 'UNAVAILABLE' });
      await expect(api.put(freshKey(), freshKey())).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    }
  });
});
