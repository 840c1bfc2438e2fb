import { checkKeyArgument } from '../../client/arguments.js';
import { Keys } from '../../client/keys.js';
import type { DeleteOptions } from '../../client/options.js';
import { StoreError } from '../../runtime/errors.js';
import { decodeLosslessly, escapeBytes } from '../../runtime/text.js';
import { printable } from '../failure.js';
import { isStandardOutput, toStandardOutput } from '../standard-streams.js';
import { table } from '../table.js';
import type { Context, Options } from './context.js';

export async function put(context: Context, file: string): Promise<void> {
  const { options } = context;
  if (options.key !== undefined) checkKeyArgument(options.key);
  const { PutSource } = await import('./put-source.js');
  // A bar would be in the way of someone who is typing the value.
  const typed = file === '-' && process.stdin.isTTY;
  if (typed) context.tell('Type the value, then press Ctrl-D.');
  const reading = context.progress('reading', 0);
  if (typed) reading.stop();
  const source = await PutSource.open(file, reading);
  try {
    const { size } = source;
    const key = options.key ?? (await source.hash(context.progress('hashing', size)));
    const pieces = source.pieces(context.progress('sending', size));
    const keys = await keysOf(context);
    const { version } = await keys.putStream(key, pieces, size, { ...writeOptionsOf(options), ttlMs: options.ttl });
    context.print(printableKey(Buffer.from(key)), { key, size, version });
  } finally {
    await source.close();
  }
}

export async function get(context: Context, key: string, isHash: boolean): Promise<void> {
  const { options } = context;
  // Only a hash is sure to be a harmless file name.
  const file = options.output ?? (isHash ? key : '-');
  const streaming = await isStandardOutput(file);
  if (streaming && options.json) {
    throw new StoreError('MALFORMED', 'The value and the JSON cannot both go to standard output. Add -o FILE.');
  }
  const value = await (await keysOf(context)).getStream(key, { consistency: options.consistency });
  if (!value) throw noSuchKey(key);
  const { size, version } = value;
  const bar = context.progress('fetching', size);
  if (streaming && process.stdout.isTTY) bar.stop();
  async function* pieces(stream: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    let done = 0;
    for await (const piece of stream) {
      yield piece;
      bar.update((done += piece.length));
    }
  }
  if (streaming) return toStandardOutput(pieces(value));
  const { writeOutput } = await import('../../client/output/output-file.js');
  await writeOutput(file, pieces(value), { onSignals: true });
  context.print('', { key, size, file, version });
  if (!options.json && options.output === undefined) context.tell(`Wrote ${size} bytes to ./${file}`);
}

export async function deleteKey(context: Context, key: string): Promise<void> {
  if (!(await (await keysOf(context)).delete(key, writeOptionsOf(context.options)))) throw noSuchKey(key);
  context.print('', { key, deleted: true });
}

export async function increment(context: Context, key: string): Promise<void> {
  const { by, consistency } = context.options;
  // It is text in the JSON too, where most parsers would round a large number.
  const value = String(await (await keysOf(context)).increment(key, by, { consistency }));
  context.print(value, { key, value });
}

export async function locate(context: Context, key: string): Promise<void> {
  const report = await (await keysOf(context)).locate(key);
  const differ = new Set(report.replicas.flatMap(({ version }) => version ?? [])).size > 1;
  const lines = table(
    report.replicas.map(({ node, holds, version }, at) => [
      at === 0 ? 'owner' : 'replica',
      node,
      differ && version ? `${holds} of version ${version}` : holds,
    ]),
  );
  context.print([`partition ${report.partition}`, ...lines].join('\n'), report);
}

export async function list(context: Context, prefix = ''): Promise<void> {
  const { json, consistency, after, limit } = context.options;
  const keys = (await keysOf(context)).list(prefix, { consistency, after, limit, encoding: 'buffer' });
  async function* lines(): AsyncGenerator<Buffer> {
    let count = 0;
    for await (const key of keys) {
      yield Buffer.from(
        json ? `${count++ === 0 ? '[' : ','}\n  ${JSON.stringify(decodeLosslessly(key))}` : `${printableKey(key)}\n`,
      );
    }
    if (json) yield Buffer.from(count === 0 ? '[]\n' : '\n]\n');
  }
  await toStandardOutput(lines());
}

function writeOptionsOf({ consistency, ifAbsent, ifVersion }: Options): DeleteOptions {
  return ifVersion === undefined ? { consistency, ifAbsent } : { consistency, ifVersion };
}

async function keysOf(context: Context): Promise<Keys> {
  return new Keys(await context.router());
}

/** One line, with `\xNN` for control characters, and for every byte beyond ASCII if the key is not UTF-8. */
function printableKey(key: Buffer): string {
  return printable(escapeBytes(key)).replaceAll('\n', '\\x0a');
}

function noSuchKey(key: string): StoreError {
  return new StoreError('NOT_FOUND', `There is no key ${JSON.stringify(key)}. \`list\` shows the keys that exist.`);
}
