// One small client a port, all of the same shape. Keys and values are Buffers; a failure rejects with its `code`.
import fs from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import path from 'node:path';
import { buffer } from 'node:stream/consumers';
import Redis from 'ioredis';
import { onTestFinished } from 'vitest';
import { connect } from '../../src/index.js';

const HOST = '127.0.0.1';

/** The options of `tls.connect` for a folder that `--certs` takes. */
export function tlsOptions(folder) {
  const read = (name) => fs.readFileSync(path.join(folder, name));
  return folder && { ca: read('ca.pem'), cert: read('cert.pem'), key: read('key.pem') };
}

export function httpRequest(node, method, path, body?, tls = tlsOptions(node.plan.clientCerts), headers = {}) {
  return new Promise((resolve, reject) => {
    const options = { host: HOST, port: node.httpPort, method, path, headers, agent: false, ...tls };
    (tls ? https : http)
      .request(options, (response) =>
        resolve(
          buffer(response).then((bytes) => ({ status: response.statusCode, etag: response.headers.etag, bytes })),
        ),
      )
      .on('error', reject)
      .end(body);
  });
}

export function redisClient(node, tls = tlsOptions(node.plan.clientCerts)) {
  const redis = new Redis({ host: HOST, port: node.respPort, tls, retryStrategy: () => null });
  onTestFinished(() => redis.disconnect());
  return redis;
}

/** The ports that show versions. Their `putIf` resolves to the new one, and creates the key if it is given none. */
export const VERSIONED_APIS = ['native', 'http'];

export const APIS = {
  async native(node) {
    const store = await connect([node.accessPoint], { certs: node.plan.clientCerts, timeoutMs: 60_000 });
    onTestFinished(() => store.close());
    return {
      put: (key, value, ttlMs?) => store.put(key, value, { ttlMs }),
      get: (key) => store.get(key),
      delete: (key) => store.delete(key),
      getEntry: (key) => store.getEntry(key),
      putIf: async (key, value, ifVersion) =>
        (await store.put(key, value, ifVersion ? { ifVersion } : { ifAbsent: true })).version,
      deleteIf: (key, ifVersion) => store.delete(key, { ifVersion }),
    };
  },

  async http(node) {
    const ask = async (method, key, query = '', body?, headers?) => {
      const path = `/v1/keys/${key.toString('hex').replace(/../g, '%$&')}${query}`;
      const { status, etag, bytes } = await httpRequest(node, method, path, body, undefined, headers);
      if (status >= 400 && status !== 404) throw Object.assign(new Error(), JSON.parse(bytes).error);
      return status === 404 ? undefined : { value: bytes, version: etag && JSON.parse(etag) };
    };
    return {
      put: (key, value, ttlMs?) => ask('PUT', key, ttlMs && `?ttl=${ttlMs}ms`, value),
      get: async (key) => (await ask('GET', key))?.value,
      getEntry: (key) => ask('GET', key),
      putIf: async (key, value, version) =>
        (await ask('PUT', key, '', value, version ? { 'if-match': `"${version}"` } : { 'if-none-match': '*' })).version,
      deleteIf: (key, version) => ask('DELETE', key, '', undefined, { 'if-match': `"${version}"` }),
      delete: async (key) => (await ask('DELETE', key)) !== undefined,
    };
  },

  async resp(node) {
    const redis = redisClient(node);
    const coded = (error) => Promise.reject(Object.assign(error, { code: error.message.split(' ')[0] }));
    return {
      put: (key, value, ttlMs?) => redis.set(key, value, ...(ttlMs ? ['PX', ttlMs] : [])).catch(coded),
      get: (key) => redis.getBuffer(key).then((value) => value ?? undefined, coded),
      delete: (key) => redis.del(key).then((count) => count === 1, coded),
    };
  },
};
