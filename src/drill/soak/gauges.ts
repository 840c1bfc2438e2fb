import fs from 'node:fs/promises';
import { join } from 'node:path';
import type { NodeProcess } from '../node-process.js';
import type { HttpConnection } from '../apis/http-connection.js';
import type { Sample } from './growth.js';

/** Never rejects. What cannot be had, as from a node that is down or frozen, is left out. */
export async function readGauges(node: NodeProcess, http: HttpConnection): Promise<Omit<Sample, 'atMs'>> {
  const descriptors = (await fs.readdir(`/proc/${node.pid}/fd`).catch(() => undefined))?.length;
  const [metrics, disk] = await Promise.all([scrape(http).catch(() => ''), bytesIn(node.folder)]);
  const metric = (name: string): number | undefined => {
    const amount = new RegExp(`^${name}(?:\\{.*\\})? (\\S+)$`, 'm').exec(metrics)?.[1];
    return amount === undefined ? undefined : Number(amount);
  };
  return {
    memory: metric('process_resident_memory_bytes'),
    descriptors,
    disk,
    tombstones: metric('ringstore_tombstones'),
    intents: metric('ringstore_transaction_records'),
    parts: metric('ringstore_upload_records'),
    internal: metric('ringstore_internal_records'),
  };
}

/** Segments are numbered without gaps, so those that are missing below the newest have been cleaned. */
export async function segmentsCleaned(node: NodeProcess): Promise<number> {
  const names = await fs.readdir(join(node.folder, 'current', 'segments'));
  const numbers = names.filter((name) => name.endsWith('.seg')).map((name) => parseInt(name, 10));
  return Math.max(...numbers) - numbers.length;
}

async function scrape(http: HttpConnection): Promise<string> {
  return (await http.exchange('GET', '/metrics')).body.toString();
}

/** It leaves out the node's reserve, whose size is fixed. Files may vanish while they are counted. */
async function bytesIn(folder: string): Promise<number> {
  let bytes = 0;
  for (const entry of await fs.readdir(folder, { withFileTypes: true }).catch(() => [])) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) bytes += await bytesIn(path);
    else if (!entry.name.startsWith('reserve')) bytes += (await fs.stat(path).catch(() => undefined))?.size ?? 0;
  }
  return bytes;
}
