// Compiles the manual's examples and examples/ against the shipped types, as a user with the strictest settings would.
import fs from 'node:fs';
import path from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';

const PROJECT = path.join(import.meta.dirname, '../..');
const inProject = (name) => path.join(PROJECT, name);
const STRICT = {
  strict: true,
  exactOptionalPropertyTypes: true,
  noUncheckedIndexedAccess: true,
  target: ts.ScriptTarget.ES2023,
  module: ts.ModuleKind.NodeNext,
  lib: ['lib.es2023.d.ts', 'lib.esnext.disposable.d.ts'],
  types: ['node'],
  typeRoots: [inProject('node_modules/@types')],
  moduleDetection: ts.ModuleDetectionKind.Force,
  checkJs: true,
  allowJs: true,
  noEmit: true,
};

/** What the pages take as given. An example may declare its own. */
const GIVEN = `
  declare const store: import('ringstore').Store, other: import('ringstore').Store, lock: import('ringstore').Lock;
  declare const body: string, s3: import('@aws-sdk/client-s3').S3;
  declare function makeReport(options: { token: number; signal: AbortSignal }): Promise<void>;`;

const OPTIONS_MAY_BE_UNDEFINED = `
  import { connect } from 'ringstore';
  await using store = await connect('9001', { certs: undefined, user: undefined, password: undefined, timeoutMs: undefined });
  const read = { consistency: undefined, signal: undefined };
  await store.put('k', 'v', { ...read, ttlMs: undefined, contentType: undefined, ifAbsent: undefined });
  await store.getStream('k', { ...read, start: undefined, end: undefined });
  await store.entries('k', { ...read, after: undefined, limit: undefined, encoding: undefined }).next();
  await store.transaction(() => {}, { ...read, attempts: undefined });
  await using lock = await store.lock('k', { ttlMs: undefined, waitMs: undefined, signal: undefined });
  await store.backups.backup('f', 1, { name: undefined, exclude: undefined, force: undefined, onProgress: undefined });
  await store.backups.restore('f', 'g', { ...read, only: undefined });
  await store.node().join({ force: undefined, wait: undefined, onProgress: undefined });
  // @ts-expect-error -- this would be a write without a condition
  await store.put('k', 'v', { ifVersion: undefined });`;

/** The pages on internals show parts of the source, and not programs of users. */
function examplesInPages() {
  const pages = fs.readdirSync(inProject('docs'), { recursive: true }).map((name) => `docs/${name}`);
  return ['README.md', ...pages.filter((name) => name.endsWith('.md') && !name.includes('internals'))].flatMap((page) =>
    [...fs.readFileSync(inProject(page), 'utf8').matchAll(/```(?:js|ts|javascript|typescript)\n(.*?)```/gs)].map(
      ([, code], at) => [`${page.replaceAll('/', '-')}-${at + 1}.mts`, code],
    ),
  );
}

test('every example compiles as strict TypeScript, and so do the shipped types', { timeout: 170_000 }, async () => {
  const box = await sandbox();
  const shipped = box.file('node_modules/ringstore');
  const { options } = ts.getParsedCommandLineOfConfigFile(inProject('tsconfig.json'), {}, ts.sys);
  const declarations = { ...options, outDir: path.join(shipped, 'dist'), emitDeclarationOnly: true, noCheck: true };
  ts.createProgram([inProject('src/index.ts')], declarations).emit();
  fs.copyFileSync(inProject('package.json'), path.join(shipped, 'package.json'));
  for (const name of fs.readdirSync(inProject('node_modules'))) {
    fs.symlinkSync(inProject(`node_modules/${name}`), box.file(`node_modules/${name}`));
  }
  fs.cpSync(inProject('examples'), box.dir, { recursive: true });

  const examples = examplesInPages();
  expect(examples.length).toBeGreaterThan(10);
  const sources = [...examples, ['given.d.ts', GIVEN], ['options.mts', OPTIONS_MAY_BE_UNDEFINED]];
  const programs = fs.readdirSync(inProject('examples')).filter((name) => name.endsWith('.mjs'));
  const files = [...sources.map(([name, code]) => box.file(name, code)), ...programs.map((name) => box.file(name))];
  const program = ts.createProgram(files, STRICT);
  // Links are followed, so other packages' files lie outside the sandbox.
  const own = program.getSourceFiles().filter(({ fileName }) => fileName.startsWith(fs.realpathSync(box.dir)));
  expect(own.length).toBeGreaterThan(files.length);
  const faults = own.flatMap((file) => [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ]);
  const host = { getCanonicalFileName: String, getCurrentDirectory: () => box.dir, getNewLine: () => '\n' };
  expect(ts.formatDiagnostics([...program.getOptionsDiagnostics(), ...faults], host)).toBe('');
});
