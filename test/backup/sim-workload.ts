import assert from 'node:assert';
import { RUN_BYTES } from '../../src/protocol/backup-chunks.js';
import { every } from '../../src/runtime/clock.js';
import { tolerate } from '../sim/storm/operator.js';
import { countZones } from '../sim/storm/zones.js';
import {
  begin,
  fileOf,
  holdersOf,
  lookalikeOf,
  PLENTY,
  reclaim,
  remove,
  restore,
  runFilesOf,
  streamOf,
} from './sim-client.js';
import { watchLosses } from './sim-losses.js';

const SIZES = [0, 300, 300, 64_000, 130_000];
/** Only a stream of a megabyte has a second run, and those are slow to simulate. */
const STREAM_SIZES = [...SIZES, ...SIZES, RUN_BYTES, RUN_BYTES + 300];

/**
 * Backups of files and streams, uploads that break off, restores, deletes and reclaims. An acknowledged backup has the
 * copies that it reports. In the end each name restores what was last acknowledged or tried since, every run has
 * exactly its degree, in as many zones as it can, and no other chunk is left.
 */
export function backupWorkload({ cluster, dice }) {
  const { world } = cluster;
  /** `possible` has the files that the name may restore, and `undefined` if it may have no backup. */
  const names = ['a', 'b', 'c'].map((name) => ({
    name,
    possible: new Set([undefined]),
    busy: false,
    last: undefined,
    home: undefined,
  }));
  const losses = watchLosses(cluster);
  /** Ids under which a drive may hold the bytes of the twin that lost. */
  const shared = new Set();
  let versions = 0;

  function newFile(name) {
    const degree = dice.pick([1, 1, 2, 3]);
    if (dice.chance(0.65)) return fileOf(name, dice.pick(SIZES), degree, ++versions);
    const end = dice.pick([undefined, { missed: 0, force: true }, { missed: 1 }, { missed: 1, force: true }]);
    return streamOf(name, dice.pick(STREAM_SIZES), degree, ++versions, end);
  }

  async function backUp(asked, slot) {
    const again = slot.last && dice.chance(0.5);
    const file = (slot.last = again ? slot.last : newFile(slot.name));
    // Mostly from the same machine, as a nightly job would.
    const host = (slot.home = again && slot.home.isUp && dice.chance(0.7) ? slot.home : asked);
    const upload = await begin(host, file, { force: true });
    world.note(host.ip, 'BACKUP', { name: slot.name, id: upload.id, resumed: upload.resumed });
    try {
      if (dice.chance(0.2)) return await upload.send([0]);
      if ((await upload.send()).includes('differs')) return void (slot.last = undefined);
      if (dice.chance(0.5)) await world.pass(dice.between(100, 2500));
      const mustYield =
        file.end?.missed && !file.end.force && [...slot.possible].every((one) => one && !one.end?.missed);
      const isHalved = (one) => one && file.bytes.length * 2 < one.bytes.length;
      const isShrunk = file.end && !file.end.force && [...slot.possible].every(isHalved);
      if (!mustYield) slot.possible.add(file);
      const outcome = await finish(host, upload, file).catch((error) => {
        if (error.code !== 'CONFLICT' || !file.end?.missed || file.end.force) throw error;
      });
      assert(!(outcome && mustYield), `An incomplete backup replaced the complete one of "${slot.name}".`);
      assert(!(outcome && isShrunk), `A much smaller backup replaced that of "${slot.name}".`);
      if (outcome) slot.possible = new Set([file]);
    } finally {
      upload.close();
    }
  }

  /** Two clients at once, whose files differ in their bytes alone. */
  async function backUpTwins(host, slot) {
    const file = fileOf(slot.name, 300, 1, ++versions);
    const files = [file, lookalikeOf(file)];
    const uploads = [];
    slot.last = undefined;
    try {
      for (const twin of files) uploads.push(await begin(host, twin, { force: true }));
      world.note(host.ip, 'BACKUP TWINS', { name: slot.name, ids: uploads.map(({ id }) => id) });
      shared.add(uploads[0].id);
      const answers = await Promise.all(uploads.map((upload) => upload.send()));
      if (answers.flat().includes('differs')) return;
      for (const twin of files) slot.possible.add(twin);
      const later = (i) =>
        world.pass(dice.spread(0.1, 30)).then(() => finish(host, uploads[i], files[i]).catch(tolerate));
      const [a, b] = await Promise.all([0, 1].map(later));
      assert(!a || a.id !== b?.id, `Two different files were acknowledged under the id ${a?.id}.`);
      if (Boolean(a) !== Boolean(b) && uploads[0].id === uploads[1].id) slot.possible.delete(files[a ? 1 : 0]);
    } finally {
      for (const upload of uploads) upload.close();
    }
  }

  /** A node that is still starting already answers its peers. */
  function isAwake({ ip, node, machine }) {
    const isItsOwn = ({ process }) => process.ip === ip && !process.dead;
    return !machine.frozen && (node !== undefined || [...world.network.sockets].some(isItsOwn));
  }

  /** A copy counts if another node had it, and was awake, at some moment while the backup was being finished. */
  async function finish(home, upload, { description: { size, kind } }) {
    const shown = holdersOf([], upload.id, size, kind).map(() => new Set());
    const look = () => {
      const awake = cluster.hosts.filter((host) => host !== home && isAwake(host));
      holdersOf(awake, upload.id, size, kind).forEach((hosts, index) =>
        hosts.forEach((host) => shown[index].add(host)),
      );
    };
    look();
    const watch = every(world.clock, 1, look);
    const outcome = await upload.finish().finally(() => watch.cancel());
    const index = shown.findIndex(({ size }) => size < outcome?.degree);
    assert(
      index < 0,
      `Run ${index} of ${upload.id} was acknowledged at degree ${outcome?.degree} with ${shown[index]?.size} copies.`,
    );
    return outcome;
  }

  async function deleteBackup(host, slot) {
    world.note(host.ip, 'DELETE BACKUP', { name: slot.name });
    slot.possible.add(undefined);
    slot.last = undefined;
    await remove(host, slot.name);
    slot.possible = new Set([undefined]);
  }

  async function verify(host, { name, possible }) {
    const bytes = await restore(host, name).catch((error) => {
      if (error.code !== 'NOT_FOUND') throw error;
    });
    const fits = (file) => (file && bytes ? file.bytes.equals(bytes) : file === bytes);
    assert([...possible].some(fits), `Backup "${name}" ${bytes ? 'restores bytes that it should not' : 'is gone'}.`);
  }

  async function step(host) {
    const slot = dice.pick(names.filter(({ busy }) => !busy));
    if (!slot || dice.chance(0.15)) {
      const bytes = dice.pick([0, 0, 70_000, PLENTY, PLENTY]);
      world.note(host.ip, 'RECLAIM', { bytes });
      return reclaim(host, bytes);
    }
    slot.busy = true;
    // A storm is short, and harms only the backups that are there by then.
    const steps = slot.last
      ? [backUp, backUp, backUp, backUpTwins, verify, verify, deleteBackup]
      : [backUp, backUp, backUp, backUp, backUpTwins, verify];
    await dice
      .pick(steps)(host, slot)
      .finally(() => (slot.busy = false));
  }

  /** The first thing that the drives have and should not, or lack. */
  function firstFault(backups) {
    const members = cluster.members();
    for (const host of members) {
      const orphan = runFilesOf(host).find((name) => !backups.some(({ id }) => name.startsWith(id)));
      if (orphan) return `${host.name} holds the orphan ${orphan}`;
    }
    for (const backup of backups) {
      const others = members.filter(({ name }) => name !== backup.home);
      const [degree, zones] = [others.length, countZones(others)].map((most) => Math.min(backup.degree, most));
      for (const [index, holders] of holdersOf(members, backup.id, backup.size, backup.kind).entries()) {
        if (holders.some(({ name }) => name === backup.home)) return `run ${index} of ${backup.id} is on its home`;
        if (holders.length === degree && countZones(holders) < zones)
          return `run ${index} of ${backup.id} is in ${countZones(holders)} zones and should be in ${zones}`;
        if (holders.length === degree || (holders.length === 0 && losses.explain(backup, index))) continue;
        return `run ${index} of ${backup.id} has ${holders.length} copies and should have ${degree}`;
      }
    }
    return undefined;
  }

  async function check(host) {
    const list = () => host.ask(({ backups }) => backups.list());
    await losses.recall(await list());
    await Promise.all(cluster.members().map((member) => reclaim(member, PLENTY)));
    const giveUpAt = world.now + 120_000;
    for (let fault; (fault = firstFault(await list())); await world.pass(2000)) {
      assert(world.now < giveUpAt, `The backups never came to rest: ${fault}.`);
    }
    const backups = await list();
    for (const slot of names) {
      const backup = backups.find(({ name }) => name === slot.name);
      const isWhole =
        !backup || holdersOf(cluster.members(), backup.id, backup.size, backup.kind).every(({ length }) => length > 0);
      if (shared.has(backup?.id) && losses.destroyed(backup, 0)) continue;
      if (isWhole) await verify(host, slot);
    }
  }

  return { share: 3, step, check };
}
