// What processes use, read from /proc. Where there is none, every figure is NaN and is reported as not measured.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** Linux counts processor time in hundredths of a second, whatever its own tick. */
const TICK_MS = 10;
const SAMPLE_MS = 50;
const QUIET_WINDOW_MS = 100;

function read(pid, file) {
  try {
    return fs.readFileSync(`/proc/${pid}/${file}`, 'latin1');
  } catch {
    return '';
  }
}

/** User and system time of these processes together, with that of their children that have ended. */
export function cpuMs(pids) {
  const ticks = (pid) => {
    const stat = read(pid, 'stat');
    const [user, system, childUser, childSystem] = stat
      .slice(stat.lastIndexOf(')') + 2)
      .split(' ')
      .slice(11, 15)
      .map(Number);
    return user + system + childUser + childSystem;
  };
  return pids.reduce((sum, pid) => sum + ticks(pid), 0) * TICK_MS;
}

/** Lets compactions and the like finish, so that they are not charged to whatever is measured next. */
export async function untilQuiet(pids, longestMs) {
  const deadline = performance.now() + longestMs;
  for (let busy = true; busy && performance.now() < deadline;) {
    const before = cpuMs(pids);
    await sleep(QUIET_WINDOW_MS);
    busy = cpuMs(pids) - before > 2 * TICK_MS;
  }
}

/**
 * Starts watching. The result stops it, and gives the peak of the largest process in bytes: all that was `resident`,
 * mapped files included, and the `anonymous` part. The kernel keeps the first; the second has to be sampled.
 */
export function watchMemory(pids) {
  for (const pid of pids) forgetPeak(pid);
  let peak = highest([]);
  const sample = () => {
    const statuses = pids.map((pid) => read(pid, 'status'));
    const bytes = (status, field) => Number(new RegExp(`^${field}:\\s+(\\d+) kB`, 'm').exec(status)?.[1]) * 1024;
    peak = highest([peak, ...statuses.map((s) => ({ resident: bytes(s, 'VmHWM'), anonymous: bytes(s, 'RssAnon') }))]);
  };
  const timer = setInterval(sample, SAMPLE_MS).unref();
  return () => {
    clearInterval(timer);
    sample();
    return peak;
  };
}

export function highest(peaks) {
  const most = (part) => Math.max(...peaks.map((peak) => peak[part]).filter(Number.isFinite), 0) || NaN;
  return { resident: most('resident'), anonymous: most('anonymous') };
}

function forgetPeak(pid) {
  try {
    fs.writeFileSync(`/proc/${pid}/clear_refs`, '5');
  } catch {
    // The peak then counts from the start of the process, which can only overstate it.
  }
}
