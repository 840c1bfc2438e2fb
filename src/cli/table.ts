/** Lines up rows in columns that are two spaces apart. The columns whose numbers are in `right` align to the right. */
export function table(rows: readonly (readonly string[])[], right: readonly number[] = []): string[] {
  const widths: number[] = [];
  for (const row of rows) row.forEach(({ length }, at) => (widths[at] = Math.max(widths[at] ?? 0, length)));
  const pad = (cell: string, at: number): string =>
    right.includes(at) ? cell.padStart(widths[at]!) : cell.padEnd(widths[at]!);
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}
