/** A node knows of a rollback only from its peers, so they must have heard, and stored, a later beat. */
const BEATS_HEARD_MS = 8000;
/** Until then a row may be the only copy of a write that is still under way. */
const SETTLED_ROW_MS = 3000;
const NOTES = ['\xf0', '\xf1'];
const JOURNAL = ['\xf1', '\xf2'];

/** Spoils the drive of a node that is down, starts it, and has it join. */
export async function replaceDisk(storm, host, name, spoil) {
  storm.operator.wanted.add(host);
  await storm.outage([host], 'crash', async () => {
    storm.world.note(host.ip, name);
    await spoil(host.machine.drive);
    await storm.hold();
  });
  await storm.hold(storm.dice.spread(10, 2000));
  await storm.operator.join(host);
}

async function whileDown(storm, host, name, spoil) {
  await storm.outage([host], 'crash', () => {
    storm.world.note(host.ip, name);
    spoil(host.machine.drive);
    return storm.hold();
  });
  storm.operator.wanted.add(host);
}

/**
 * What happens to one disk. Each may resolve to a function that says whether the harm is gone from the drive, where
 * the nodes cannot know of it yet.
 */
export const HARMS = {
  wipe: (storm, host) => replaceDisk(storm, host, 'WIPE', (drive) => drive.wipe()),

  // The membership log is kept elsewhere, and outlasts this.
  forgottenMount: (storm, host) => replaceDisk(storm, host, 'DATA FOLDER EMPTY', (drive) => drive.wipe(host.folder)),

  flippedBookkeeping: (storm, host) =>
    replaceDisk(storm, host, 'BIT FLIPS IN BOOKKEEPING', (drive) => {
      const [from, before] = storm.dice.pick([NOTES, JOURNAL]);
      // A store that was just renewed has no notes in its database until its next checkpoint.
      const [row] = storm.dice.pick(drive.table(host.databasePath).range(from, before)) ?? [];
      if (row) drive.flipRowBit(host.databasePath, row);
    }),

  unopenable: (storm, host) =>
    replaceDisk(storm, host, 'DATABASE WILL NOT OPEN', (drive) => (drive.table(host.databasePath).unopenable = true)),

  forcedEviction(storm, host) {
    if (!storm.operator.removable().includes(host)) return undefined;
    storm.operator.wanted.delete(host);
    return storm.outage([host], 'kill', async () => {
      await storm.operator.evict(storm.dice.pick(storm.operator.reachable()), host, { force: true });
      await storm.hold();
    });
  },

  /** LevelDB silently drops a checkpoint. */
  droppedBatch: (storm, host) =>
    whileDown(storm, host, 'CHECKPOINT DROPPED', (drive) =>
      drive.table(host.databasePath).dropBatch(storm.dice.between(0, 3)),
    ),

  /** Never the last frame: losing that is a rollback that nobody has had time to witness. */
  droppedFrame: (storm, host) =>
    whileDown(storm, host, 'FRAME DROPPED', () => {
      const frame = storm.dice.pick(host.uncoveredFrames.filter(({ intact }) => intact).slice(0, -1));
      if (frame) host.dropFrame(frame);
    }),

  lostSegment: (storm, host) =>
    whileDown(storm, host, 'SEGMENT LOST', (drive) => {
      const path = storm.dice.pick(drive.files().filter((file) => file.startsWith(`${host.current}/segments/`)));
      drive.link([...drive.placeOf(path), undefined]);
      drive.syncFolder(drive.placeOf(path)[0]);
    }),

  async flippedRecord({ world, dice }, host) {
    const earlier = host.stored();
    await world.pass(SETTLED_ROW_MS);
    const isSettled = ([key, { head }]) => head && head.checksum === earlier.get(key)?.head?.checksum;
    const [key, record] = dice.pick([...host.stored()].filter(isSettled)) ?? [];
    if (!record) return undefined;
    const inIndex = record.row && dice.chance(0.5);
    world.note(host.ip, 'BIT FLIPS', { key, inIndex });
    if (inIndex) host.machine.drive.flipRowBit(host.databasePath, record.row);
    else host.flipRecord(key);
    return () =>
      [...host.stored().values()].every(({ head }) => head) && host.uncoveredFrames.every(({ intact }) => intact);
  },

  /** Never the only copy of a write that is under way. */
  flippedFile({ world, dice, cluster }, host) {
    const { drive } = host.machine;
    const others = cluster.members().filter((other) => other !== host);
    const copied = others.flatMap((other) => [...other.stored().values()].flatMap(({ head }) => head?.file?.id ?? []));
    const path = dice.pick(host.valueFiles().filter((name) => copied.some((id) => name.endsWith(id))));
    if (!path) return undefined;
    world.note(host.ip, 'BIT FLIPS', { path });
    drive.flipFileBit(path);
    const { bytes } = drive.find(path);
    return () => !drive.find(path)?.bytes.equals(bytes);
  },
};

/** Takes snapshots, lets the cluster go on for a while, and resolves to the harm of restoring one. */
export async function rollBack({ cluster, world }) {
  const snapshots = new Map(cluster.hosts.map((host) => [host, host.machine.drive.snapshot()]));
  await world.pass(BEATS_HEARD_MS);
  return (storm, host) => replaceDisk(storm, host, 'ROLLBACK', (drive) => drive.restore(snapshots.get(host)));
}
