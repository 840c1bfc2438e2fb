// A completion and an abort of one upload race at two nodes, in the simulator.
import { expect, test } from 'vitest';
import { checkedOperations } from '../../src/api/operations/checked-operations.js';
import { Grant } from '../../src/api/operations/grant.js';
import { COMPLETE_UPLOAD } from '../../src/api/s3/complete-upload.js';
import { S3Request } from '../../src/api/s3/request.js';
import { UPLOAD_CALLS } from '../../src/api/s3/upload-calls.js';
import { Upload } from '../../src/api/s3/uploads.js';
import { stage } from '../sim/faults/stage.js';

const ABORT_UPLOAD = UPLOAD_CALLS.find(({ name }) => name === 'AbortMultipartUpload');
const etag = 'ab'.repeat(16);
const list = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${etag}</ETag></Part></CompleteMultipartUpload>`;
const payload = { document: async () => Buffer.from(list) };
const requestOf = (url) => new S3Request({ method: 'POST', url, headers: {} });
const asWriter = (host, work) => host.ask((node) => work(checkedOperations(node.operations, new Grant('', 'write'))));

test.each([1, 2])('exactly one of them succeeds, and the object shows which (%i)', async (seed) => {
  const { world, hosts } = await stage(3, { seed });
  const winners = new Set();
  for (let delayMs = 0; delayMs < 40; delayMs += 0.5) {
    const path = `/bucket/${delayMs}`;
    const { id } = await asWriter(hosts[0], async (operations) => {
      const upload = await Upload.create(requestOf(path), operations.objects, {}, 0);
      const record = await upload.require();
      await upload.putPart(record, 1, Buffer.from('part'), () => ({ etag }), record.expiresAt);
      return upload;
    });
    const request = requestOf(`${path}?uploadId=${id}`);
    const succeeds = (host, call) =>
      asWriter(host, (operations) => call.run({ request, payload, operations, clock: { wall: () => 0 } })).then(
        () => true,
        (error) => void expect(['NoSuchUpload', 'InvalidPart']).toContain(error.s3Code),
      );
    const completion = succeeds(hosts[0], COMPLETE_UPLOAD);
    await world.pass(delayMs);
    const [isAborted, isCompleted] = await Promise.all([succeeds(hosts[1], ABORT_UPLOAD), completion]);
    expect([isAborted, await hosts[2].get(`s3${path}`)]).toEqual(isCompleted ? [undefined, 'part'] : [true, undefined]);
    winners.add(isCompleted ? 'completion' : 'abort');
  }
  expect(winners.size).toBe(2);
});
