import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { wire } from '../ports/memory-apis.js';
import { MiB, outcome, sdk } from '../s3/sdk.js';
import { needsNamespace } from '../support/needs.js';
import { sandbox, until } from '../support/sandbox.js';
import { startOnSmallDisk } from './small-disk.js';

const Bucket = 'photos';

async function fullNode(context) {
  needsNamespace(context);
  const box = await sandbox();
  const node = await box.node({ s3: true, apis: true });
  await startOnSmallDisk(box, node);
  await node.join();
  const s3 = sdk(box, node);
  await s3.createBucket({ Bucket });
  await s3.putObject({ Bucket, Key: 'film', Body: randomBytes(24 * MiB) });
  const ballast = path.join(node.folder, 'ballast');
  const { bavail, bsize } = fs.statfsSync(node.folder);
  fs.writeFileSync(ballast, Buffer.alloc(bavail * bsize - MiB));
  await until('the disk is full', async () => (await node.state()).disk.full);
  return { node, s3 };
}

test('a client that sends its whole upload before it reads learns that the disk is full', async (context) => {
  const { node } = await fullNode(context);
  const body = Buffer.alloc(32 * MiB);
  for (const [port, target] of [
    [node.s3Port, `/${Bucket}/more`],
    [node.httpPort, '/v1/keys/more'],
  ]) {
    const line = await wire(port);
    line.send(`PUT ${target} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: ${body.length}\r\n\r\n`, body);
    await until('the node has taken the whole body', () => line.socket.writableLength === 0);
    await line.hears('HTTP/1.1 507');
    line.send('GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n');
    await line.hears('HTTP/1.1 200');
  }
});

test('a copy that found no room does not keep its deleted source on the disk', async (context) => {
  const { node, s3 } = await fullNode(context);
  const copy = s3.copyObject({ Bucket, Key: 'copy', CopySource: `${Bucket}/film` });
  expect(await outcome(copy)).toBe('507 InsufficientStorage');
  const valueFiles = () =>
    fs.readdirSync(node.folder, { recursive: true }).filter((name) => /[0-9a-f]{30}$/.test(String(name)));
  expect(valueFiles()).toHaveLength(1);
  await s3.deleteObject({ Bucket, Key: 'film' });
  await until('its file is gone', () => valueFiles().length === 0);
});
