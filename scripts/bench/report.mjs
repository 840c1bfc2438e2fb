// Results as text for the terminal, and as results.md and the chart of the docs.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { drawChart } from './chart.mjs';
import { findPeer } from './commands.mjs';

/** @import { Published, Result, Row } from './types.js' */

/** The latest result of each row, so that a run of some rows keeps the figures of the others. */
const FIGURES = 'scripts/bench/figures.json';
const PAGE = 'scripts/bench/results.md';
const CHART = 'docs/reference/benchmark.svg';
const PREFACE = `# Results

A figure is the median of its rounds, with the lowest and the highest in brackets. \`figures.json\` also has each system's
rates, latencies and costs. \`npm run bench -- --write\` writes both, by [this method](README.md).`;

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
  const [figuresFile, pageFile, chartFile] = [FIGURES, PAGE, CHART].map((file) => path.join(root, file));
  /** @type {Record<string, Published>} */
  const kept = fs.existsSync(figuresFile) ? JSON.parse(fs.readFileSync(figuresFile, 'utf8')) : {};
  const machine = describeMachine();
  for (const { name, title } of rows) {
    const result = results.get(name);
    if (result) kept[name] = { title, machine, version, ...result };
  }
  const figures = rows.filter(({ name }) => kept[name]).map(({ name }) => ({ name, ...kept[name] }));

  await writeFormatted(figuresFile, JSON.stringify(Object.fromEntries(figures.map(({ name }) => [name, kept[name]]))));
  await writeFormatted(pageFile, [PREFACE, summaryOf(figures)].join('\n\n'));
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

/** @param {string[][]} table */
function tabulated([heading, ...lines]) {
  return [heading, heading.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}
