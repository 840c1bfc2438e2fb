// Finds all that a command has started. A process group is not enough: `timeout`, `setsid` and daemons leave it.
import { readdirSync, readFileSync } from 'node:fs';

/** Every descendant inherits this variable. It has one id for each command that it is part of. */
export const TREE_VARIABLE = 'RINGSTORE_JOB';
const KILL_ROUNDS = 100;

interface Process {
  readonly pid: number;
  readonly parent: number;
  readonly session: number;
  /** A pid is used again, but not with the same start time. */
  readonly identity: string;
}

/** The processes of a command that leads a session of its own. Only Linux shows those outside its process group. */
export class ProcessTree {
  /** Those that were found once still count when their parents have gone. */
  #known = new Set<string>();

  constructor(
    private readonly leader: number | undefined,
    private readonly id: string,
  ) {}

  /** What `process.kill` takes to reach them all. A negative number is a process group. */
  pids(): number[] {
    if (process.platform !== 'linux') return this.leader && send(-this.leader, 0) ? [-this.leader] : [];
    const all = readdirSync('/proc').flatMap(liveProcess);
    const found = new Set(
      all.filter(
        ({ pid, session, identity }) => session === this.leader || this.#known.has(identity) || this.#isMarked(pid),
      ),
    );
    for (const { pid } of found) for (const child of all) if (child.parent === pid) found.add(child);
    this.#known = new Set([...found].map(({ identity }) => identity));
    return [...found].map(({ pid }) => pid);
  }

  /** Returns whether any process got it. */
  signal(signal: NodeJS.Signals): boolean {
    return this.pids().filter((pid) => send(pid, signal)).length > 0;
  }

  /** It takes several rounds, because a process may start another between the search and the signal. */
  kill(): void {
    for (let round = 0; round < KILL_ROUNDS && this.signal('SIGKILL'); round++);
  }

  #isMarked(pid: number): boolean {
    const variables = readOfProcess(pid, 'environ').split('\0');
    return variables.some((line) => line.startsWith(`${TREE_VARIABLE}=`) && line.includes(this.id));
  }
}

function liveProcess(name: string): Process[] {
  const pid = Number(name);
  const stat = pid > 0 ? readOfProcess(pid, 'stat') : '';
  // The fields follow the program's name, which is in brackets and may hold anything.
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  if (!stat || fields[0] === 'Z') return [];
  return [{ pid, parent: Number(fields[1]), session: Number(fields[3]), identity: `${pid} ${fields[19]}` }];
}

/** It is empty if the process has just ended, or belongs to another user. */
function readOfProcess(pid: number, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, 'latin1');
  } catch {
    return '';
  }
}

function send(pid: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}
