import type { ChunkName } from '../../protocol/lan-message.js';
import { CHUNK_QUIET_MS, type Channels } from './channels.js';

const SENDS = 5;
const FIRST_WAIT_MS = 1000;

/** Enough to keep the channel busy while answers are awaited. Each has its body in memory: 16 MB in all. */
export const CHUNKS_AT_ONCE = 256;

interface Goal {
  /** Whether enough holders have answered, counted over all sends, or the chunk no longer matters. */
  reached: () => boolean;
  sends?: number;
  afterSend?: () => void;
}

/**
 * Sends PUTCHUNK until the goal is reached, with twice the wait each time. The quiet before a send doubles too: a chunk
 * that went unanswered may have overflowed the buffer of a slower holder than the first pace allows for.
 */
export async function putChunk(
  channels: Channels,
  { fileId, no, degree }: ChunkName & { degree: number },
  body: Buffer,
  { reached, sends = SENDS, afterSend }: Goal,
): Promise<void> {
  for (let sent = 0; sent < sends; sent++) {
    const pacing = { quietMs: CHUNK_QUIET_MS * 2 ** sent, wanted: () => !reached() };
    if (!(await channels.sendPaced({ type: 'PUTCHUNK', fileId, no, degree, body }, pacing))) return;
    afterSend?.();
    if (await channels.until(FIRST_WAIT_MS * 2 ** sent, reached)) return;
  }
}
