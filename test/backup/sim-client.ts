// What the client does over the wire, done straight on a simulated node; and what the drives really hold.
import { sha256 } from '../../src/backup/cluster/catalog/record-codec.js';
import { CHUNK_BYTES, runsOf } from '../../src/protocol/backup-chunks.js';
import { StoreError } from '../../src/runtime/errors.js';
import { seededRandom } from '../../src/runtime/random.js';

/** A limit that no test reaches. */
export const PLENTY = 1e12;

/** The same `version` gives the same bytes. */
export function fileOf(name, size, degree, version = 1) {
  return {
    description: { name, size, degree, mode: 0o644, mtimeMs: version },
    bytes: seededRandom(version).bytes(size),
  };
}

/** A pipe, or with `end` a folder. The node learns the size in the description only at the finish. */
export function streamOf(name, size, degree, version = 1, end?: { missed?: number; files?: number; force?: boolean }) {
  const { description, bytes } = fileOf(name, size, degree, version);
  return { description: { ...description, kind: end ? 'folder' : 'stream' }, bytes, end: { size, missed: 0, ...end } };
}

/** Other bytes, under the same name, size, mode and time. */
export function lookalikeOf({ description, bytes }) {
  return { description, bytes: Buffer.from(bytes.map((byte) => byte + 1)) };
}

/** Opens an upload, whose `send` takes the indexes of runs, by default all, and resolves to the node's answers. */
export async function begin(host, { description, bytes, end }, options?) {
  const upload = await host.ask(({ backups }) => backups.backup({ ...description, ...(end && { size: 0 }) }, options));
  const runs = runsOf(description);
  const { node } = host;
  // An upload does not outlive its process.
  const ask = (work) => (host.node === node ? host.ask(work) : host.ask(() => Promise.reject(restarted())));
  const sendOne = async (index) => {
    const body = bytes.subarray(runs[index].first * CHUNK_BYTES).subarray(0, runs[index].size);
    const answer = upload.resumed ? await upload.offer(index, sha256(body)) : 'wanted';
    if (answer === 'wanted') await upload.put(index, sha256(body), body);
    return answer;
  };
  return {
    id: upload.id,
    resumed: upload.resumed,
    send: (indexes = [...runs.keys()]) => ask(() => Promise.all(indexes.map(sendOne))),
    finish: () => ask(() => upload.finish(undefined, end)),
    close: () => (host.node === node ? upload.close() : undefined),
  };
}

/** Begins again when the node says so, as the client does. */
export async function backUp(host, file) {
  for (let beginnings = 0, fresh = false; beginnings < 4; beginnings++) {
    const upload = await begin(host, file, { fresh });
    try {
      const outcome = !(await upload.send()).includes('differs') && (await upload.finish());
      if (outcome) return outcome;
      fresh = true;
    } catch (error) {
      if (error.code !== 'NOT_FOUND') throw error;
      fresh = false;
    } finally {
      upload.close();
    }
  }
  throw new StoreError('UNAVAILABLE', 'the backup was called off too often');
}

export function restore(host, name, options?) {
  return host.ask(async ({ backups }) => {
    const download = await backups.restore(name, options);
    return Buffer.concat(await Promise.all(runsOf(download.backup).map((_, index) => download.read(index))));
  });
}

export const remove = (host, name) => host.ask(({ backups }) => backups.delete(name));
export const reclaim = (host, bytes, options?) => host.ask(({ backups }) => backups.reclaim(bytes, options));
export const stateOf = (host) => host.ask(({ backups }) => backups.state());

/** The names of the run files in a folder of a simulated drive that has a `chunks` folder in it. */
export function runFilesIn(folder) {
  return [...(folder?.entries.get('chunks')?.entries.keys() ?? [])].filter((name) => name.endsWith('.v1'));
}

export function runFilesOf(host, id = '') {
  return runFilesIn(host.machine.drive.find(`${host.folder}/current`)).filter((name) => name.startsWith(id));
}

/** For each run of a backup, the hosts that have it on their drives. */
export function holdersOf(hosts, id, size, kind?) {
  return runsOf({ size, kind }).map(({ first }) =>
    hosts.filter((host) => runFilesOf(host, `${id}.${first}.`).length > 0),
  );
}

function restarted() {
  return new StoreError('UNAVAILABLE', 'the node has restarted');
}
