import assert from 'node:assert';
import { runsOf } from '../../src/protocol/backup-chunks.js';
import { every } from '../../src/runtime/clock.js';
import { StoreError } from '../../src/runtime/errors.js';
import { begin, fileOf, holdersOf, reclaim, remove, restore, runFilesIn, runFilesOf } from './sim-client.js';

const SIZES = [0, 300, 300, 64_000, 130_000];
const PLENTY = 1e12;
/** Longer than any storm, so that an operator only steps in when a leave is stuck for good. */
const STUCK_MS = 25_000;

/**
 * Backups, uploads that break off, restores, deletes and reclaims. In the end each name restores what was last
 * acknowledged or tried since, every run has exactly its degree, and no other chunk is left.
 */
export function backupWorkload({ cluster, dice }) {
  const { world } = cluster;
  /** `possible` has the files that the name may restore, and `undefined` if it may have no backup. */
  const names = ['a', 'b', 'c'].map((name) => ({ name, possible: new Set([undefined]), busy: false, last: undefined }));
  const losses = watchLosses(cluster);
  let versions = 0;

  async function backUp(host, slot) {
    const again = slot.last && dice.chance(0.4);
    const file = (slot.last = again ? slot.last : fileOf(slot.name, dice.pick(SIZES), dice.between(1, 3), ++versions));
    const upload = await begin(host, file);
    world.note(host.ip, 'BACKUP', { name: slot.name, id: upload.id, resumed: upload.resumed });
    try {
      if (dice.chance(0.2)) return await upload.send([0]);
      await upload.send();
      slot.possible.add(file);
      if (await upload.finish()) slot.possible = new Set([file]);
    } finally {
      upload.close();
    }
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
    await dice
      .pick([backUp, backUp, backUp, verify, verify, deleteBackup])(host, slot)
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
      const degree = Math.min(backup.degree, members.filter(({ name }) => name !== backup.home).length);
      for (const [index, holders] of holdersOf(members, backup.id, backup.size).entries()) {
        if (holders.some(({ name }) => name === backup.home)) return `run ${index} of ${backup.id} is on its home`;
        if (holders.length === degree || (holders.length === 0 && losses.explain(backup, index))) continue;
        return `run ${index} of ${backup.id} has ${holders.length} copies and should have ${degree}`;
      }
    }
    return undefined;
  }

  async function check(host) {
    await Promise.all(cluster.members().map((member) => reclaim(member, PLENTY)));
    const list = () => host.ask(({ backups }) => backups.list());
    const giveUpAt = world.now + 120_000;
    for (let fault; (fault = firstFault(await list())); await world.pass(2000)) {
      assert(world.now < giveUpAt, `The backups never came to rest: ${fault}.`);
    }
    const backups = await list();
    for (const slot of names) {
      const backup = backups.find(({ name }) => name === slot.name);
      const isWhole = !backup || holdersOf(cluster.members(), backup.id, backup.size).every(({ length }) => length > 0);
      if (isWhole) await verify(host, slot);
    }
  }

  return { share: 3, step, check };
}

/**
 * Copies that were taken from the cluster: on a drive that was wiped or rolled back, on an evicted node, or given up by
 * force so that a leave could finish. A run that no node holds is excused only if it had such a copy.
 */
function watchLosses(cluster) {
  const { world } = cluster;
  /** Every data folder that a host has had, with the phase in which it was last in use. A wiped one keeps its files. */
  const folders = new Map();
  const forced = new Set();
  const leavingSince = new Map();
  const currentOf = (host) => host.machine.drive.find(`${host.folder}/current`);

  async function unblock(leaver) {
    const members = cluster.members();
    await Promise.all(members.map((member) => reclaim(member, PLENTY)));
    // A lone member takes no chunks of the backups that began on it.
    if (members.length > 1) return;
    for (const name of runFilesOf(leaver)) forced.add(name);
    await reclaim(leaver, 0, { force: true });
  }

  every(world.clock, 200, () => {
    for (const host of cluster.hosts.filter(({ node }) => node)) {
      const { phase } = host;
      if (phase !== 'outside') folders.set(currentOf(host), phase);
      if (phase !== 'leaving' || !leavingSince.has(host)) leavingSince.set(host, world.now);
      if (world.now - leavingSince.get(host) < STUCK_MS) continue;
      leavingSince.delete(host);
      unblock(host).catch((error) => error instanceof StoreError || world.abort(error));
    }
  });

  return {
    explain({ id, size }, index) {
      const inUse = cluster.members().map(currentOf);
      const taken = [...folders].filter(([folder, phase]) => !inUse.includes(folder) && phase !== 'leaving');
      const aside = cluster.hosts.flatMap(({ machine }) => machine.drive.files());
      const names = [...forced, ...aside, ...taken.flatMap(([folder]) => runFilesIn(folder))];
      return names.some((name) => name.includes(`${id}.${runsOf(size)[index].first}.`));
    },
  };
}
