import { systemClock, type Clock } from '../../runtime/clock.js';
import type { Random } from '../../runtime/random.js';
import { dialer, type Dialer } from './dial.js';
import { loggingIn, loginLine, type LoginOptions } from './login.js';

/** The world outside a client: the real one, or the simulator's. */
export interface ClientEnvironment extends Readonly<Dialer> {
  readonly clock: Clock;
  readonly random: Random;
}

export async function systemEnvironment(options: LoginOptions & { certs?: string }): Promise<ClientEnvironment> {
  const login = loginLine(options);
  const { dial, distrust } = await dialer(options.certs, login !== undefined);
  // `systemRandom` would load node:crypto, which most short commands have no use for. The global loads on first use.
  const bytes = (count: number): Buffer => crypto.getRandomValues(Buffer.alloc(count));
  return {
    clock: systemClock,
    random: { float: Math.random, bytes },
    dial: login === undefined ? dial : loggingIn(dial, login),
    distrust,
  };
}
