import { z } from 'zod';
import { isAccessPoint } from '../../protocol/access-point.js';
import { isStoreId } from '../../protocol/membership-log.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { Layout } from './layout.js';
import { View } from './view.js';

export const accessPointShape = z.string().refine(isAccessPoint);
export const storeIdShape = z.string().refine(isStoreId);
export const levelShape = z.int().min(1);

/** A view as it is stored and swapped. Logs are in the text of the log file. */
export const viewShape = z.object({
  log: z.string(),
  layouts: z
    .array(z.object({ log: z.string(), settled: z.boolean(), drained: z.array(storeIdShape).max(LIMITS.lostStores) }))
    .max(LIMITS.layouts),
  lost: z.array(storeIdShape).max(LIMITS.lostStores),
  /** Views of level 1 were written without it. */
  level: levelShape.default(1),
  /** It is left out while no store has moved. */
  moves: z
    .array(z.object({ storeId: storeIdShape, address: accessPointShape, number: z.int().min(1) }))
    .max(LIMITS.logEntries + LIMITS.lostStores)
    .optional(),
});

export type PlainView = z.infer<typeof viewShape>;

/** Refuses a view that is too large, since it could be stored but then neither read back nor swapped. */
export function checkSize({ log, layouts, lost }: View): void {
  if (log.entries.size <= LIMITS.logEntries && layouts.length <= LIMITS.layouts && lost.size <= LIMITS.lostStores)
    return;
  throw new StoreError(
    'TOO_LARGE',
    `A view has at most ${LIMITS.logEntries} nodes, ${LIMITS.layouts} layouts and ${LIMITS.lostStores} lost stores.`,
  );
}

export function toPlainView({ log, layouts, lost, level, addresses }: View): PlainView {
  return {
    log: log.text,
    layouts: layouts.map(({ layout, settled, drained }) => ({ log: layout.text, settled, drained: [...drained] })),
    lost: [...lost],
    level,
    ...(addresses.moves.length > 0 && { moves: [...addresses.moves] }),
  };
}

export function fromPlainView({ log, layouts, lost, level, moves }: PlainView): View {
  return new View(
    Layout.parse(log),
    layouts.map((active) => ({
      layout: Layout.parse(active.log),
      settled: active.settled,
      drained: new Set(active.drained),
    })),
    new Set(lost),
    level,
    moves,
  );
}
