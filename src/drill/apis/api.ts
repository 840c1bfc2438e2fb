import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createSecureContext, type SecureContext } from 'node:tls';
import type { Address } from '../../protocol/access-point.js';
import { CREDENTIAL_FILES, readCredentials } from '../../runtime/credentials.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import type { NodeProcess } from '../node-process.js';

/** This is longer than a node takes to give up on a request, and than it is ever frozen. */
export const REQUEST_TIMEOUT_MS = 20_000;

/** One client's way into the cluster. It takes one request at a time, and fails with the library's error codes. */
export interface Api {
  get(key: string): Promise<Buffer | undefined>;
  put(key: string, value: Buffer, ttlMs?: number): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  /** Adds 1 in one request, if the port has a way to, and resolves to the sum. */
  increment(key: string): Promise<number>;
  /** Adds 1 by a read and a conditional write, and resolves to the sum. */
  compareAndAdd(key: string): Promise<number>;
  list(prefix: string): Promise<string[]>;
  close(): void | Promise<void>;
}

/** It has a `secureContext` if the port speaks TLS. */
export interface Port extends Address {
  secureContext?: SecureContext;
}

/** A client that `logsIn` shows no certificate. */
export async function portOf(
  { plan }: NodeProcess,
  flag: '--http-port' | '--resp-port' | '--s3-port',
  logsIn = false,
): Promise<Port> {
  const address = { host: plan.address.host, port: Number(plan.options[plan.options.indexOf(flag) + 1]) };
  if (!plan.clientCerts) return address;
  if (!logsIn) return { ...address, secureContext: (await readCredentials(plan.clientCerts)).context };
  const ca = await readFile(join(plan.clientCerts, CREDENTIAL_FILES.authority));
  return { ...address, secureContext: createSecureContext({ ca }) };
}

/** A write that got no answer may have taken effect, unless there never was a connection to send it on. */
export function unanswered(cause: unknown, changes: boolean): StoreError {
  const mayHaveChanged = changes && codeOf(cause) !== 'ECONNREFUSED';
  return new StoreError(mayHaveChanged ? 'OUTCOME_UNKNOWN' : 'UNAVAILABLE', messageOf(cause), { cause });
}
