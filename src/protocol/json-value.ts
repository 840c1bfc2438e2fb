// How the ports write values and entries in JSON.
import { isUtf8 } from 'node:buffer';
import { contentTypeIn, type Metadata } from './metadata.js';
import type { ValueType } from './record.js';

/** Text comes as `value`, and any other bytes as `base64`. */
export interface JsonValue {
  value?: string;
  base64?: string;
}

/** It has its bytes only if they were asked for, and are few enough. */
export interface JsonEntry extends JsonValue {
  key: string;
  type: ValueType;
  size: number;
  version: string;
  expiresAt?: number;
  contentType?: string;
}

interface Described extends Pick<JsonEntry, 'type' | 'size' | 'version'> {
  readonly expiresAt: number | undefined;
  readonly metadata?: Metadata | undefined;
  readonly bytes?: Buffer | undefined;
}

/** JSON spends six characters on each of these. */
// eslint-disable-next-line no-control-regex
const CONTROL = /[\0-\x08\x0b\x0c\x0e-\x1f]/;

export function toJsonValue(bytes: Buffer): JsonValue {
  const value = isUtf8(bytes) ? bytes.toString() : undefined;
  return value === undefined || CONTROL.test(value) ? { base64: bytes.toString('base64') } : { value };
}

export function fromJsonValue({ value, base64 }: JsonValue): Buffer | undefined {
  if (value !== undefined) return Buffer.from(value);
  return base64 === undefined ? undefined : Buffer.from(base64, 'base64');
}

/** The bytes of a hash or a set are its inner form, and are left out. */
export function toJsonEntry(key: string, { type, size, version, expiresAt, metadata, bytes }: Described): JsonEntry {
  const entry = { key, type, size, version, expiresAt, contentType: contentTypeIn(metadata) };
  return bytes && type === 'string' ? Object.assign(entry, toJsonValue(bytes)) : entry;
}
