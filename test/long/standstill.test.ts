import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { wire } from '../ports/memory-apis.js';
import { sandbox } from '../support/sandbox.js';

/** The fault itself: well above the second for which a node may stand still. */
const FROZEN_MS = 2500;

test.skipIf(process.platform === 'win32')(
  'a node that wakes runs no write that waited at any of its ports',
  async () => {
    const box = await sandbox();
    const [frozen, ...others] = await box.cluster(3, { apis: true });
    const store = await box.connect(others);
    const deletes = [
      [frozen.plan.address.port, 'DELETE doc proxy=1\r\n'],
      [frozen.respPort, 'DEL doc\r\n'],
      [frozen.httpPort, 'DELETE /v1/keys/doc HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n'],
    ];
    const open = () => Promise.all(deletes.map(async ([port, request]) => ({ line: await wire(port), request })));
    const waiting = await open();
    await frozen.state();
    frozen.freeze();
    // These wait in the system's queue of connections, which a node takes one at a time.
    for (let i = 0; i < 50; i++) waiting.push(...(await open()));
    for (const { line, request } of waiting) line.send(request);
    await store.put('doc', 'newer');
    await sleep(FROZEN_MS);
    frozen.thaw();
    await Promise.all(waiting.map(({ line }) => line.hears('stood still')));
    expect(String(await store.get('doc'))).toBe('newer');
    await box.must(frozen, 'delete', '--key', 'doc');
    expect(await store.get('doc')).toBeUndefined();
  },
);
