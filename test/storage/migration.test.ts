import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { expect, test } from 'vitest';
import { localDisk } from '../../src/storage/engine/local-disk.js';
import { World } from '../sim/world/world.js';
import { allRecords, expectConsistent, openStore, recordOf } from './one-store.js';

const FIXTURE = path.join(import.meta.dirname, '../fixtures/format-1/data/127.0.0.1_19101');

async function releasedRows() {
  const copy = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-migration-'));
  fs.cpSync(path.join(FIXTURE, 'current/records'), copy, { recursive: true });
  const database = await localDisk.openDatabase(copy);
  const cursor = database.cursor(Buffer.of(0), Buffer.of(0xff));
  const rows = [];
  for (let page; (page = await cursor.next(1000)).length > 0;) rows.push(...page);
  await database.close();
  fs.rmSync(copy, { recursive: true });
  return rows;
}

test.each(['crash', 'kill'])(
  'a %s at any point of the first start on a folder of format 1 loses nothing',
  async (how) => {
    const rows = await releasedRows();
    const released = rows.filter(([key]) => key[0] < 0xf0).map(([, record]) => record);
    expect(released.length).toBeGreaterThan(5);

    for (let events = 0, wasOver = false; !wasOver; events++) {
      const world = new World(events);
      const machine = world.machine('10.0.0.1');
      const { drive } = machine;
      const database = await world.run(machine.environment.disk.openDatabase('/node/current/records'));
      await world.run(database.write(rows).then(database.close));
      const format = await world.run(machine.environment.disk.create('/node/FORMAT'));
      await world.run(format.append([fs.readFileSync(path.join(FIXTURE, 'FORMAT'))]).then(format.sync));
      await world.run(machine.environment.disk.syncFolder('/node'));

      void openStore(machine.environment).then(async (store) => {
        await Promise.all([store.buildKeyIndex(), store.records.keep(recordOf(1, 1))]);
        await store.folder.close();
        wasOver = true;
      });
      const stopAt = world.events + events;
      await world.until(() => wasOver || world.events >= stopAt);
      machine[how]();
      if (wasOver) expect(events).toBeGreaterThan(20);
      const hasNewFiles = drive.files().some((file) => file.endsWith('.seg'));
      if (hasNewFiles) expect(String(drive.find('/node/FORMAT').bytes)).toBe('ringstore data 3\n');

      const store = await world.run(openStore(machine.environment));
      const found = (await world.run(allRecords(store))).filter(({ key }) => !key.equals(recordOf(1, 1).key));
      expect(found.map(({ record }) => record)).toEqual(released);
      await world.run(expectConsistent(store));
    }
  },
);
