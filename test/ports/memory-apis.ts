import { once } from 'node:events';
import net from 'node:net';
import { onTestFinished } from 'vitest';
import { Admission } from '../../src/api/connection/admission.js';
import { Callers } from '../../src/api/operations/callers.js';
import { PortBlock } from '../../src/drill/ports.js';
import { until } from '../../src/drill/until.js';
import { openApis } from '../../src/node/apis.js';
import { systemClock } from '../../src/runtime/clock.js';
import { silentLogger } from '../../src/runtime/logger.js';
import { SystemNetwork } from '../../src/transport/system-network.js';
import { TableFile } from '../../src/users/table-file.js';
import { UserTable } from '../../src/users/user-table.js';
import { memoryOperations } from '../api/memory-operations.js';

const HOST = '127.0.0.1';
const LONG_WAIT_MS = 5000;

/** Short waits pass by themselves. The long ones, which are the ports' timeouts, pass only by `skip`. */
function patientClock() {
  const timers = new Set();
  let now = 0;
  return {
    ...systemClock,
    timers,
    now: () => now,
    after(ms, action) {
      if (ms < LONG_WAIT_MS) return systemClock.after(ms, action);
      const timer = { at: now + ms, ms, action, cancel: () => timers.delete(timer) };
      timers.add(timer);
      return timer;
    },
    /** Resolves once a timer of this length is running. */
    waitsFor: (ms) => until(`a wait of ${ms} ms begins`, () => [...timers].some((timer) => timer.ms === ms)),
    skip(ms) {
      now += ms;
      for (const timer of [...timers]) if (timer.at <= now && timers.delete(timer)) timer.action();
    },
  };
}

/** Both ports on real ports, over operations in memory. They close with the test. */
export async function memoryApis() {
  const memory = memoryOperations();
  const clock = patientClock();
  const warnings = [];
  const admission = new Admission(clock, { ...silentLogger, warn: (_, message) => warnings.push(message) });
  const backups = {
    state: async () => ({ capacity: null, used: 0, files: [], held: [] }),
    list: async () => [],
    figures: () => ({ capacity: null, used: 128_000 }),
  };
  const currency = { isCompared: true, requireCompared() {}, comparison() {} };
  const users = new TableFile(undefined, '', UserTable.EMPTY);
  const ports = await PortBlock.claim();
  const settings = {
    host: HOST,
    httpPort: await ports.take(),
    respPort: await ports.take(),
    encrypted: false,
    tombstoneGraceMs: 60_000,
  };
  const node = {
    callers: new Callers({
      node: { ...memory, backups },
      users,
      currency,
      changesOver: async () => {},
      clock,
      warn: () => {},
    }),
    admission,
    backups,
  };
  const open = (changes?) => openApis({ ...settings, ...changes }, node, { network: new SystemNetwork(HOST), clock });
  let apis = await open();
  const close = () => apis.close();
  const reopen = async (changes?) => void (apis = await open(changes));
  onTestFinished(() => close().then(() => ports.release()));
  return {
    ...settings,
    memory,
    backups,
    users,
    clock,
    admission,
    warnings,
    close,
    reopen,
    url: `http://${HOST}:${settings.httpPort}`,
  };
}

/** A bare connection. `text` is all that has come, one character a byte. */
export async function wire(port) {
  const socket = net.connect({ port, host: HOST, noDelay: true });
  onTestFinished(() => void socket.destroy());
  const line = {
    socket,
    text: '',
    closed: new Promise((resolve) => socket.on('close', () => resolve(line.text))),
    send: (...parts) => parts.forEach((part) => socket.write(part, 'latin1')),
    /** Resolves to all that has come, once it contains `wanted`, and forgets it. */
    async hears(wanted) {
      await until(`${JSON.stringify(wanted)} arrives`, () => line.text.includes(wanted));
      const { text } = line;
      line.text = '';
      return text;
    },
  };
  socket.on('data', (bytes) => (line.text += bytes.toString('latin1'))).on('error', () => {});
  await once(socket, 'connect');
  return line;
}

/** Sends `input`, closes the sending side, and resolves to the whole answer. */
export async function exchange(port, input) {
  const line = await wire(port);
  line.socket.end(input, 'latin1');
  return line.closed;
}

/** Resolves to what `measure` gives once that has stopped changing. */
export async function levelsOff(measure) {
  let [last, same] = [undefined, 0];
  await until('it levels off', () => {
    const present = measure();
    [last, same] = [present, present === last && present > 0 ? same + 1 : 0];
    return same >= 5;
  });
  return last;
}
