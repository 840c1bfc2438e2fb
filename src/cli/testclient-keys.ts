import { isUtf8 } from 'node:buffer';
import { once } from 'node:events';
import { checkKeyArgument } from '../client/arguments.js';
import { Keys } from '../client/keys.js';
import { StoreError } from '../runtime/errors.js';
import { printable } from './failure.js';
import type { Context } from './testclient-context.js';

export async function put(context: Context, file: string): Promise<void> {
  const { options } = context;
  if (options.key !== undefined) checkKeyArgument(options.key);
  const { Source } = await import('./testclient-source.js');
  // A bar would be in the way of someone who is typing the value.
  const typed = file === '-' && process.stdin.isTTY;
  if (typed) context.tell('Type the value, then press Ctrl-D.');
  const reading = context.progress('reading', 0);
  if (typed) reading.stop();
  const source = await Source.open(file, reading);
  try {
    const { size } = source;
    const key = options.key ?? (await source.hash(context.progress('hashing', size)));
    const pieces = source.pieces(context.progress('sending', size));
    await (
      await keysOf(context)
    ).putStream(key, pieces, size, { consistency: options.consistency, ttlMs: options.ttl });
    context.print(printableKey(Buffer.from(key)), { key, size });
  } finally {
    await source.close();
  }
}

export async function get(context: Context, key: string): Promise<void> {
  const { options } = context;
  const file = options.output ?? (options.key === undefined ? key : '-');
  if (file === '-' && options.json) {
    throw new StoreError('MALFORMED', 'The value and the JSON cannot both go to standard output. Add -o FILE.');
  }
  const value = await (await keysOf(context)).getStream(key, { consistency: options.consistency });
  if (!value) throw noSuchKey(key);
  const { size } = value;
  const bar = context.progress('fetching', size);
  if (file === '-' && process.stdout.isTTY) bar.stop();
  async function* pieces(stream: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    let done = 0;
    for await (const piece of stream) {
      yield piece;
      bar.update((done += piece.length));
    }
  }
  if (file === '-') {
    for await (const piece of pieces(value)) await output(piece);
    return;
  }
  const { writeWholeFile } = await import('../client/local-files.js');
  await writeWholeFile(file, pieces(value), { onSignals: true });
  context.print('', { key, size, file });
  if (!options.json && options.output === undefined) context.tell(`Wrote ${size} bytes to ./${file}`);
}

export async function deleteKey(context: Context, key: string): Promise<void> {
  if (!(await (await keysOf(context)).delete(key, { consistency: context.options.consistency }))) throw noSuchKey(key);
  context.print('', { key, deleted: true });
}

export async function locate(context: Context, key: string): Promise<void> {
  const report = await (await keysOf(context)).locate(key);
  const width = Math.max(...report.replicas.map(({ node }) => node.length));
  const lines = report.replicas.map(
    ({ node, holds }, at) => `${at === 0 ? 'owner  ' : 'replica'}  ${node.padEnd(width)}  ${holds}`,
  );
  context.print([`partition ${report.partition}`, ...lines].join('\n'), report);
}

export async function list(context: Context, prefix = ''): Promise<void> {
  const { json, consistency } = context.options;
  let count = 0;
  for await (const key of (await keysOf(context)).list(prefix, { consistency, encoding: 'buffer' })) {
    await output(json ? `${count++ === 0 ? '[' : ','}\n  ${JSON.stringify(key.toString())}` : `${printableKey(key)}\n`);
  }
  if (json) await output(count === 0 ? '[]\n' : '\n]\n');
}

async function keysOf(context: Context): Promise<Keys> {
  return new Keys(await context.router());
}

async function output(data: string | Buffer): Promise<void> {
  if (!process.stdout.write(data)) await once(process.stdout, 'drain');
}

/** One line, with `\xNN` for control characters, and for every byte beyond ASCII if the key is not UTF-8. */
function printableKey(key: Buffer): string {
  const text = isUtf8(key)
    ? key.toString()
    : key.toString('latin1').replace(/[\x80-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`);
  return printable(text).replaceAll('\n', '\\x0a');
}

function noSuchKey(key: string): StoreError {
  return new StoreError('NOT_FOUND', `There is no key ${JSON.stringify(key)}. \`list\` shows the keys that exist.`);
}
