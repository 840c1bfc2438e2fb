import { statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { localFileError } from '../../client/output/local-files.js';
import { writeOutput } from '../../client/output/output-file.js';
import { openStore } from '../../client/store.js';
import { StoreError } from '../../runtime/errors.js';
import { counted } from '../../runtime/text.js';
import { isStandardOutput, standardInput, toStandardOutput } from '../standard-streams.js';
import type { Context } from './context.js';
import { formatBytes } from './progress.js';

const PIECE_BYTES = 1024 * 1024;

export async function exportKeys(context: Context, prefix = ''): Promise<void> {
  const { output: file, json, consistency, force } = context.options;
  if (file === undefined) throw misuse('export needs -o FILE, or -o - for standard output.');
  const streaming = await isStandardOutput(file);
  if (streaming && json) throw misuse('The export and the JSON cannot both go to standard output. Use -o FILE.');
  if (streaming && process.stdout.isTTY) throw misuse('An export is not text. Use -o FILE, or pipe it to a command.');

  const stream = (await openStore(await context.router())).export(prefix, { consistency });
  const { totals } = stream;
  const bar = context.progress('exporting', 0);
  let complete = false;
  async function* pieces(path: string): AsyncGenerator<Buffer> {
    for await (const piece of stream as AsyncIterable<Buffer>) {
      yield piece;
      bar.update(totals.bytes);
    }
    if (!streaming && !force) refuseIfShrunk(totals, path);
    complete = true;
  }
  if (streaming) await toStandardOutput(pieces(file));
  const warning = !streaming && (await writeOutput(file, pieces(file), { isPrivate: true, onSignals: true }));
  if (warning) context.tell(`Warning: ${warning}`);
  if (!complete) throw new StoreError('LOCAL_FILE', 'The export is incomplete: its reader has closed the pipe.');

  context.print('', { ...totals, file });
  if (!json) context.tell(`Exported ${counted(totals.keys, 'key')}, ${formatBytes(totals.bytes)}.`);
}

/** A mistyped prefix, the wrong cluster or a mass delete must not cost the last good export. */
function refuseIfShrunk({ keys, bytes }: { keys: number; bytes: number }, path: string): void {
  const present = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
  if (present <= (keys === 0 ? bytes : bytes * 2)) return;
  const problem = `The export has ${counted(keys, 'key')} in ${formatBytes(bytes)}, so ${JSON.stringify(path)} with its ${formatBytes(present)} was kept.`;
  throw new StoreError('NOT_ALLOWED', `${problem} Check the prefix and the node, or use --force.`);
}

export async function importKeys(context: Context, file: string): Promise<void> {
  const { json, consistency, ifAbsent, prefix } = context.options;
  if (file === '-' && process.stdin.isTTY) throw misuse('An export cannot be typed. Name its file, or pipe it in.');
  const store = await openStore(await context.router());
  const bar = context.progress('importing', 0);
  let size = 0;
  async function* pieces(): AsyncGenerator<Buffer> {
    try {
      const handle = file === '-' ? undefined : await open(file);
      const stream = handle?.createReadStream({ highWaterMark: PIECE_BYTES }) ?? standardInput();
      size = (await handle?.stat())?.size ?? 0;
      yield* stream;
    } catch (error) {
      throw localFileError(error, file, 'read');
    }
  }
  const totals = await store.import(pieces(), {
    consistency,
    ifAbsent,
    prefix,
    onProgress: ({ bytes }) => bar.update(bytes, size),
  });

  context.print('', totals);
  if (json) return;
  const kept = totals.kept > 0 ? ` Kept the present value of ${counted(totals.kept, 'key')}.` : '';
  const expired = totals.expired > 0 ? ` Left out ${counted(totals.expired, 'key')} that had expired.` : '';
  const locks = totals.locks > 0 ? ` Left out ${counted(totals.locks, 'lock')}.` : '';
  const others = totals.others ? ` Left out ${counted(totals.others, 'key')} with another prefix.` : '';
  context.tell(`Imported ${counted(totals.keys, 'key')}.${kept}${expired}${locks}${others}`);
}
const misuse = (message: string): StoreError => new StoreError('MALFORMED', message);
