// What takes long: a login that has to wait, a slow completion, and an upload that is never finished.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { Admission } from '../../src/api/connection/admission.js';
import { Callers } from '../../src/api/operations/callers.js';
import { COMPLETE_UPLOAD } from '../../src/api/s3/complete-upload.js';
import { S3Error, toS3Error } from '../../src/api/s3/errors.js';
import { S3Request } from '../../src/api/s3/request.js';
import { S3Response } from '../../src/api/s3/response.js';
import { Upload } from '../../src/api/s3/uploads.js';
import { result } from '../../src/api/s3/xml.js';
import { openApis } from '../../src/node/apis.js';
import { systemClock as clock } from '../../src/runtime/clock.js';
import { StoreError } from '../../src/runtime/errors.js';
import { SystemNetwork } from '../../src/transport/system-network.js';
import { memoryOperations } from '../api/memory-operations.js';
import { sandbox } from '../support/sandbox.js';
import { MiB, outcome, sdk } from './sdk.js';

const HOST = '127.0.0.1';
const HOUR_MS = 3_600_000;

async function clientAndPort() {
  const box = await sandbox();
  const s3Port = await box.freePort();
  return { s3Port, s3: sdk(box, { s3Port, plan: {} }, { expectContinueHeader: false }) };
}

test("an upload whose login waits for the other members is not cut off as a stranger's", async () => {
  const { s3, s3Port } = await clientAndPort();
  const memory = memoryOperations();
  await memory.keys.put(Buffer.from('s3/bucket/'), Buffer.of());
  const keys = { ...memory.keys, put: (key, body) => memory.keys.put(key, body) };
  const user = { name: 'user', role: 'write', prefixes: [] };
  const callers = new Callers({
    node: { ...memory, keys, objects: { levels: { require() {} } } },
    users: { table: { users: [user], s3Key: () => ({ user, secret: 'any' }) }, changes: { listen() {} } },
    currency: {
      isCompared: true,
      requireCompared() {},
      async comparison() {
        for (let turn = 0; turn < 50; turn++) await new Promise(clock.soon);
      },
    },
    changesOver: async () => {},
    clock,
  });
  const node = { callers, admission: new Admission(clock) };
  const apis = await openApis({ host: HOST, s3Port }, node, { network: new SystemNetwork(HOST), clock });
  onTestFinished(() => apis.close());
  expect(await outcome(s3.putObject({ Bucket: 'bucket', Key: 'k', Body: Buffer.alloc(2 * MiB) }))).toBe('ok');
  expect(memory.records.get('s3/bucket/k').bytes).toHaveLength(2 * MiB);
});

test('after the spaces of a slow completion, the SDK still finds its result or its error', async () => {
  const { s3, s3Port } = await clientAndPort();
  const wasBegun = [];
  const server = createServer((request, outgoing) => {
    const [response, timers] = [new S3Response(outgoing), []];
    response.keepAlive({ after: (_, action) => (timers.push(action), { cancel() {} }) });
    for (let tick = 0; tick < 3; tick++) timers.pop()();
    wasBegun.push(outgoing.headersSent);
    if (request.url.includes('lost')) response.fail(new S3Error('PreconditionFailed', 'No.'));
    else void response.send({ body: result('CompleteMultipartUploadResult', { ETag: '"tag"' }) });
  });
  onTestFinished(() => void server.close());
  await once(server.listen(s3Port, HOST), 'listening');
  const complete = (Key) => s3.completeMultipartUpload({ Bucket: 'bucket', Key, UploadId: 'id' });
  expect((await complete('won')).ETag).toBe('"tag"');
  await expect(complete('lost')).rejects.toMatchObject({ name: 'PreconditionFailed' });
  expect(wasBegun).toEqual([true, true]);
});

test('an upload expires after 7 days, and a part 6 hours after its upload', async () => {
  const { keys, calls } = memoryOperations();
  const request = new S3Request({ method: 'POST', url: '/bucket/k', headers: {} });
  const upload = await Upload.create(request, { uploads: keys, partsFor: () => keys }, {}, Date.now());
  const record = await upload.require();
  await upload.putPart(record, 1, Buffer.of(1), undefined, record.expiresAt - HOUR_MS);
  expect(calls.flatMap(({ ttlMs }) => ttlMs ?? [])).toEqual([7 * 24 * HOUR_MS, 7 * HOUR_MS]);
});

/** An upload of one part, in a store whose `before` can be set to fail. */
async function uploadOfOnePart() {
  const [objects, uploads] = [memoryOperations(), memoryOperations()];
  const metadata = { etag: 'ab'.repeat(16) };
  const withEtag = (value) => value && { ...value, metadata };
  const parts = {
    ...uploads.keys,
    get: (key) => uploads.keys.get(key).then(withEtag),
    list: (options) => uploads.keys.list(options).then((page) => ({ ...page, entries: page.entries.map(withEtag) })),
  };
  const operations = { keys: objects.keys, objects: { uploads: uploads.keys, partsFor: () => parts } };
  const requestOf = (url) => new S3Request({ method: 'POST', url, headers: {} });
  const upload = await Upload.create(requestOf('/bucket/k'), operations.objects, {}, Date.now());
  const record = await upload.require();
  const putPart = () => upload.putPart(record, 1, Buffer.of(1), undefined, Date.now());
  await putPart();
  const list = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${metadata.etag}</ETag></Part></CompleteMultipartUpload>`;
  const payload = { document: async () => Buffer.from(list) };
  const request = requestOf(`/bucket/k?uploadId=${upload.id}`);
  return { objects, uploads, putPart, complete: () => COMPLETE_UPLOAD.run({ request, payload, operations, clock }) };
}

const failing = (codes) => (operation) => {
  if (codes[operation]) throw new StoreError(codes[operation], 'Too few replicas answered.');
};
const statusOf = (call) =>
  call.then(
    () => 200,
    (error) => toS3Error(error).status,
  );

test('a part or a completion that may have been stored does not get 503, which says that nothing changed', async () => {
  const { objects, uploads, putPart, complete } = await uploadOfOnePart();
  uploads.before = failing({ get: 'UNAVAILABLE' });
  expect([await statusOf(putPart()), await statusOf(complete())]).toEqual([500, 503]);

  uploads.before = failing({ delete: 'UNAVAILABLE' });
  objects.before = (operation) => {
    if (operation !== 'apply') return;
    objects.before = failing({ get: 'UNAVAILABLE' });
    failing({ apply: 'OUTCOME_UNKNOWN' })(operation);
  };
  expect(await statusOf(complete())).toBe(500);
  objects.before = failing({});
  expect([await statusOf(complete()), objects.records.has('s3/bucket/k')]).toEqual([500, true]);

  uploads.before = failing({});
  expect([await statusOf(complete()), uploads.records.size]).toEqual([200, 0]);
});
