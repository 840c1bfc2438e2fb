import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { makeCerts } from '../security/certificates.js';
import { freePort } from '../transport/recorded.js';

const host = '127.0.0.1';
const built = (path) => new URL(`../../dist/${path}`, import.meta.url).href;

/** Prints by how many bytes the process grows over 200 connections to itself, once it is warm. */
const SCRIPT = `
  import { readCredentials } from '${built('runtime/credentials.js')}';
  import { SystemNetwork } from '${built('transport/system-network.js')}';
  const credentials = await readCredentials(process.argv[1]);
  const network = new SystemNetwork('${host}', undefined, () => credentials);
  const port = Number(process.argv[2]);
  const listener = await network.listen({ host: '${host}', port }, (connection) => connection.end());
  async function sizeAfter(connections) {
    for (let n = 1; n <= connections; n++) {
      const failure = await new Promise((close) => network.connect('${host}:' + port).attach({ close }));
      if (failure) throw failure;
      if (n % 10 === 0) gc();
    }
    return process.memoryUsage.rss();
  }
  const warm = await sizeAfter(50);
  console.log((await sizeAfter(200)) - warm);
  await listener.close();`;

test('a TLS connection leaves no memory behind at either end', async () => {
  const folder = join(await makeCerts(host), host);
  // With a long chain, either end that kept the certificates which it was shown would grow by over 10 MB.
  fs.appendFileSync(join(folder, 'cert.pem'), fs.readFileSync(join(folder, 'ca.pem'), 'utf8').repeat(20));
  const options = ['--expose-gc', '--input-type=module', '-e', SCRIPT, folder, String(await freePort())];
  expect(parseInt(String(execFileSync(process.execPath, options)))).toBeLessThan(6_000_000);
});
