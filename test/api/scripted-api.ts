import { Admission } from '../../src/api/connection/admission.js';
import { clusterCommands } from '../../src/api/native/cluster-commands.js';
import { NativeApi } from '../../src/api/native/api.js';
import { silentLogger } from '../../src/runtime/logger.js';
import { Timeline } from '../sim/world/timeline.js';
import { memoryOperations } from './memory-operations.js';

/** The store port on virtual time, with clients whose every byte the test decides. */
export function scriptedApi(options?) {
  const timeline = new Timeline();
  const clock = {
    now: () => timeline.now,
    wall: () => timeline.now,
    after: (ms, action) => timeline.after(ms, action),
    soon: (action) => void setImmediate(action),
  };
  const memory = memoryOperations();
  const warnings = [];
  const admission = new Admission(clock, { ...silentLogger, warn: (_, message) => warnings.push(message) });
  const api = new NativeApi(clusterCommands(memory), admission, clock, options);

  /** Lets the port do all it can without time passing. */
  async function settle() {
    for (let turn = 0; turn < 12; turn++) await new Promise(setImmediate);
  }

  async function pass(ms) {
    let over = false;
    await settle();
    timeline.after(ms, () => (over = true));
    while (!over) timeline.step();
    await settle();
  }

  function connect(mayActAsNode = true) {
    let events;
    let taken = 0;
    const received = [];
    const shut = (how) => {
      if (!client.closed) setImmediate(() => events.close());
      client.closed ||= how;
    };
    const connection = {
      mayActAsNode,
      buffered: 0,
      attach: (next) => (events = next),
      write(bytes) {
        if (client.closed) return false;
        received.push(bytes);
        client.writes++;
        if (!client.reading) connection.buffered += bytes.length;
        return client.reading;
      },
      pause: () => (client.paused = true),
      resume: () => (client.paused = false),
      end: () => shut('ended'),
      destroy: () => shut('destroyed'),
    };
    const client = {
      closed: '',
      paused: false,
      reading: true,
      writes: 0,
      connection,
      push: (data) => client.closed || events.data(Buffer.from(data)),
      /** Resolves to all that the port has said since the last call. */
      async send(data = '') {
        if (data.length > 0) client.push(data);
        await settle();
        return Buffer.concat(received.splice(0)).toString();
      },
      /** As with a real socket, nothing shows until all that was written has gone. */
      take(bytes) {
        if ((taken += bytes) < connection.buffered) return;
        connection.buffered = taken = 0;
        events.drain();
      },
      catchUp() {
        [client.reading, connection.buffered] = [true, 0];
        events.drain();
      },
      end: () => events.end(),
      hangUp: connection.destroy,
    };
    api.accept(connection);
    return client;
  }

  /** Holds up the operations that `chosen` picks, until the returned function is called. */
  function hold(chosen = () => true) {
    let release;
    const gate = new Promise((resolve) => (release = resolve));
    memory.before = (...call) => chosen(...call) && gate;
    return () => ((memory.before = () => {}), release());
  }

  return { memory, admission, warnings, connect, settle, pass, hold };
}

export const put = (key, value, options = '') =>
  `PUT ${key} ${Buffer.byteLength(value)} inline=1${options}\r\n${value}`;
export const times = (count, line) => Array.from({ length: count }, (_, i) => line(i)).join('');
