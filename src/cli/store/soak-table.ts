import type { Gauge, Growth } from '../../drill/soak/growth.js';
import type { SoakFigures } from '../../drill/soak/soak.js';
import { table } from '../table.js';

const HEADINGS = ['node', 'figure', 'first third', 'second', 'last', 'peak', 'may rise by', 'verdict'];
const AMOUNT_COLUMNS = [2, 3, 4, 5, 6];
const IN_BYTES: readonly Gauge[] = ['memory', 'disk'];

/** The lines that a soak adds to a drill's report. */
export function describeSoak({ rounds, apis, levels, uploads, ...counts }: SoakFigures): string[] {
  const { listings, additions, transfers, views, watchers, watchEvents, segmentsCleaned } = counts;
  const each = (kinds: Record<string, number>): string =>
    Object.entries(kinds)
      .map(([kind, count]) => `${kind} ${count}`)
      .join(', ');
  return [
    `${rounds} rounds; requests acknowledged at each port: ${each(apis)}`,
    `${listings} listings, ${additions} additions to counters, ${segmentsCleaned} segments cleaned`,
    `${transfers} transfers, ${views} views, ${watchEvents} events at ${watchers} watchers; uploads: ${each(uploads)}`,
    ...(levels.length > 0 ? table([HEADINGS, ...levels.map(cellsOf)], AMOUNT_COLUMNS) : []),
  ];
}

function cellsOf({ node, gauge, medians, peak, allowance, verdict }: Growth): string[] {
  const show = (amount: number | null): string => {
    if (amount === null) return '-';
    return IN_BYTES.includes(gauge) ? `${(amount / 1e6).toFixed(1)} MB` : String(Math.round(amount));
  };
  return [node, gauge, ...[...medians, peak, allowance].map(show), verdict];
}
