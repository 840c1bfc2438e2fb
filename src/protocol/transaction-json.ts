// A transaction as one request and its answer, over TCP and HTTP alike. Keys are percent-encoded.
import type { JsonEntry, JsonValue } from './json-value.js';

/** All of it takes effect at one instant, if every check holds then. The gets see none of its writes. */
export interface TransactionRequest {
  checks?: ({ key: string; version: string } | { key: string; absent: true })[];
  gets?: { key: string }[];
  puts?: ({ key: string; ttlMs?: number; contentType?: string } & JsonValue)[];
  deletes?: { key: string }[];
}

/** Each list is in the order of the request's. */
export interface TransactionAnswer {
  /** An absent key has null. */
  gets: (JsonEntry | null)[];
  puts: { key: string; version: string }[];
  deletes: { key: string; existed: boolean }[];
}

/** It has room for the most that a transaction writes, in base64, and for checks of its longest keys. */
export const TRANSACTION_REQUEST_BYTES = 12 * 1024 * 1024;
