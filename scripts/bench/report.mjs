// Results as text for the terminal, and as the figures in docs/reference/.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { drawChart } from './chart.mjs';
import { findPeer } from './commands.mjs';

/** @import { Published, Result, Row } from './types.js' */

/** The latest result of each row, so that a run of some rows keeps the figures of the others. */
const FIGURES = 'scripts/bench/figures.json';
const PAGE = 'docs/reference/performance.md';
const DETAILS = 'docs/reference/performance-details.md';
const CHART = 'docs/reference/benchmark.svg';
const BETWEEN_MARKERS = /(?<=<!-- figures -->)[^]*(?=<!-- end of figures -->)/;

/** @param {boolean | undefined} met */
const verdictOf = (met) => (met === undefined ? '' : met ? 'met' : 'MISSED');

/** @param {Result} result */
export function asText({ findings, table }) {
  const judged = findings.map(({ what, target, measured, met }) => [
    what,
    measured,
    target && `target ${target}`,
    verdictOf(met),
  ]);
  return [table ?? [], judged]
    .filter((lines) => lines.length > 0)
    .map(aligned)
    .join('\n\n');
}

/** @param {string[][]} lines */
function aligned(lines) {
  /** @param {number} column */
  const width = (column) => Math.max(...lines.map((cells) => cells[column].length));
  return lines.map((cells) => `  ${cells.map((cell, i) => cell.padEnd(width(i))).join('  ')}`.trimEnd()).join('\n');
}

export function describeMachine() {
  const processor = `${os.availableParallelism()} cores (${os.cpus()[0]?.model.trim() ?? os.arch()})`;
  const peers = /** @type {const} */ (['etcd', 'Redis', 'restic', 'Garage']).flatMap((name) => {
    const { version } = findPeer(name);
    return version ? `${name} ${version}` : [];
  });
  const memory = `${Math.round(os.totalmem() / 2 ** 30)} GiB of memory`;
  return [processor, memory, os.type(), `Node ${process.versions.node}`, ...peers].join(', ');
}

/**
 * `results` maps the names of the rows that ran to their results. `rows` is all that there are, in order.
 * @param {string} root
 * @param {Row[]} rows
 * @param {Map<string, Result>} results
 * @param {string} version
 */
export async function writeFigures(root, rows, results, version) {
  const [figuresFile, pageFile, detailsFile, chartFile] = [FIGURES, PAGE, DETAILS, CHART].map((file) =>
    path.join(root, file),
  );
  /** @type {Record<string, Published>} */
  const kept = fs.existsSync(figuresFile) ? JSON.parse(fs.readFileSync(figuresFile, 'utf8')) : {};
  const machine = describeMachine();
  for (const { name, title } of rows) {
    const result = results.get(name);
    if (result) kept[name] = { title, machine, version, ...result };
  }
  const figures = rows.filter(({ name }) => kept[name]).map(({ name }) => ({ name, ...kept[name] }));

  const page = fs.readFileSync(pageFile, 'utf8');
  if (!BETWEEN_MARKERS.test(page)) throw new Error(`${PAGE} has lost the two markers around its figures.`);
  await writeFormatted(figuresFile, JSON.stringify(Object.fromEntries(figures.map(({ name }) => [name, kept[name]]))));
  await writeFormatted(
    pageFile,
    page.replace(BETWEEN_MARKERS, () => `\n\n${summaryOf(figures)}\n\n`),
  );
  await writeFormatted(detailsFile, detailsOf(figures));
  const charted = figures.flatMap(({ title, bars }) => (bars ? [{ title, bars }] : []));
  if (charted.length > 0) fs.writeFileSync(chartFile, drawChart(charted));
}

/**
 * @param {string} filepath
 * @param {string} text
 */
async function writeFormatted(filepath, text) {
  const { format, resolveConfig } = await import('prettier');
  fs.writeFileSync(filepath, await format(text, { ...(await resolveConfig(filepath)), filepath }));
}

/** @param {(Published & { name: string })[]} figures */
function summaryOf(figures) {
  /** @param {Published} row */
  const originOf = ({ version, machine }) => `at ${version}, on ${machine}`;
  const origins = [...new Set(figures.map(originOf))].map((origin) => {
    const names = figures.filter((row) => originOf(row) === origin).map(({ name }) => `\`${name}\``);
    return `Measured ${origin}: ${names.length === figures.length ? 'every row' : names.join(', ')}.`;
  });
  const judged = figures.flatMap(({ name, title, findings }) =>
    findings
      .filter(({ target }) => target)
      .map(({ what, target, measured, met }, i) => [
        i === 0 ? `\`${name}\`: ${title}` : '',
        what,
        measured,
        target,
        met === false ? '**missed**' : verdictOf(met),
      ]),
  );
  return [...origins, tabulated([['row', 'what', 'measured', 'target', 'result'], ...judged])].join('\n\n');
}

/** @param {Published[]} figures */
function detailsOf(figures) {
  const sections = figures.flatMap(({ title, findings, table }) => {
    const notes = findings.filter(({ target }) => !target).map(({ what, measured }) => [what, measured]);
    const tables = [...(table ? [table] : []), ...(notes.length > 0 ? [[['what', 'measured'], ...notes]] : [])];
    return tables.length > 0 ? [`## ${title}`, ...tables.map(tabulated)] : [];
  });
  const preface =
    'These are the rates, latencies and costs behind the ratios in [Performance](performance.md), which has the ' +
    'machine and the method. `npm run bench -- --write` writes this page.';
  return ['# Performance in detail', preface, ...sections].join('\n\n');
}

/** @param {string[][]} table */
function tabulated([heading, ...lines]) {
  return [heading, heading.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}
