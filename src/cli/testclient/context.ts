import type { Requests } from '../../client/connection/requests.js';
import type { Router } from '../../client/routing/router.js';
import type { Consistency } from '../../protocol/reports.js';
import type { Role } from '../../protocol/users.js';
import type { ProgressBar, Unit } from './progress.js';

export interface Options {
  key?: string;
  output?: string;
  name?: string;
  exclude?: string[];
  only?: string[];
  consistency?: Consistency;
  /** In milliseconds, like `timeout`. */
  ttl?: number;
  timeout?: number;
  ifAbsent?: boolean;
  ifVersion?: string;
  by?: bigint;
  after?: string;
  limit?: number;
  certs?: string;
  user?: string;
  role?: Role;
  prefix?: string[];
  wait: boolean;
  force?: boolean;
  check?: boolean;
  verbose?: boolean;
  json?: boolean;
}

/** What one run of `testclient` gives its operation. */
export interface Context {
  /** The node that the user named, or of several the first that answered. */
  readonly node: Requests;
  /** Starts at that node, and follows its redirects. */
  router(): Promise<Router>;
  /** The operation was spelled with ENH. */
  readonly enhanced: boolean;
  readonly options: Options;
  /** Prints the result to standard output: `json` under --json, and otherwise `text` unless it is empty. */
  print(text: string, json: unknown): void;
  /** Prints a message to standard error. */
  tell(message: string): void;
  /** Shows only on a terminal, and only once the work has lasted a moment. It stops by itself if the operation fails. */
  progress(label: string, total: number, unit?: Unit): ProgressBar;
}
