import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { until } from '../../../dist/drill/until.js';
import { bodyOf, REGION, sender, signer } from './s3-client.mjs';

/** @import { Scope } from '../scope.mjs' */

const NODES = 3;

/**
 * Three Garage nodes with three copies, which sync data and metadata as ringstore does. They have the bucket `bench`.
 * @param {Scope} scope
 */
export async function startGarage(scope) {
  const rpcSecret = randomBytes(32).toString('hex');
  async function start() {
    const [folder, rpcPort, port] = [scope.folder('garage'), await scope.port(), await scope.port()];
    const settings = {
      metadata_dir: path.join(folder, 'meta'),
      data_dir: path.join(folder, 'data'),
      db_engine: 'lmdb',
      replication_factor: NODES,
      metadata_fsync: true,
      data_fsync: true,
      // Compressing random bytes would only cost it time.
      compression_level: 'none',
      rpc_secret: rpcSecret,
      rpc_bind_addr: `127.0.0.1:${rpcPort}`,
      rpc_public_addr: `127.0.0.1:${rpcPort}`,
      's3_api.s3_region': REGION,
      's3_api.api_bind_addr': `127.0.0.1:${port}`,
    };
    const file = path.join(folder, 'garage.toml');
    const lines = Object.entries(settings).map(([name, value]) => `${name} = ${JSON.stringify(value)}\n`);
    fs.writeFileSync(file, lines.join(''));
    // By default it logs every request.
    const { pid } = scope.serve('garage', ['-c', file, 'server'], { env: { RUST_LOG: 'error' } });
    /** @param {string[]} args */
    const garage = async (...args) => (await scope.run('garage', ['-c', file, ...args])).stdout;
    await until('Garage answers', () => garage('status'));
    return { pid, port, garage, address: await garage('node', 'id', '--quiet') };
  }
  const nodes = [];
  while (nodes.length < NODES) nodes.push(await start());

  const [{ garage }] = nodes;
  for (const [at, node] of nodes.entries()) {
    for (const earlier of nodes.slice(0, at)) await earlier.garage('node', 'connect', node.address);
    await garage('layout', 'assign', '--zone', `zone-${at}`, '--capacity', '100G', node.address.split('@')[0]);
  }
  await garage('layout', 'apply', '--version', '1');
  const key = { accessKeyId: `GK${randomBytes(12).toString('hex')}`, secret: randomBytes(32).toString('hex') };
  await until('Garage has its layout', () => garage('bucket', 'create', 'bench').then(() => true));
  await garage('key', 'import', '--yes', key.accessKeyId, key.secret);
  await garage('bucket', 'allow', '--read', '--write', '--key', key.accessKeyId, 'bench');
  for (const { port } of nodes) {
    const send = sender(scope, [port], signer(key));
    await until('each Garage node takes a put', () => bodyOf(send('PUT', '/bench/ready', 'yes')));
  }
  const ports = nodes.map(({ port }) => port);
  return { name: 'Garage', pids: nodes.map(({ pid }) => pid), send: sender(scope, ports, signer(key)), root: '/bench' };
}
