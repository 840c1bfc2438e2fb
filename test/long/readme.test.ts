import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { needsPort9001, needsProgram } from '../support/needs.js';
import { sandbox, until } from '../support/sandbox.js';

const ROOT = path.join(import.meta.dirname, '../..');
const read = (file) => fs.readFileSync(path.join(ROOT, file), 'utf8');
const examples = [...read('README.md').matchAll(/```(sh|js)\n(.*?)```/gs)]
  .map(([, language, code]) => ({ language, code }))
  .filter(({ code }) => !/npm start|^aws /m.test(code));

/** A comment after a line that prints is what it prints. */
function promisedOutput(code) {
  const lines = code.split('\n').filter((line) => /\b(get|set|curl|console\.log)\b/.test(line));
  return lines.flatMap((line) => / (?:#|\/\/) (.*)$/.exec(line)?.[1] ?? []);
}

test("the README's examples print what it says", async (context) => {
  await needsPort9001(context);
  for (const program of ['bash', 'curl', 'redis-cli']) needsProgram(context, program);
  const box = await sandbox();
  box.file('package.json', '{}');
  box.file('README.md', read('README.md'));
  fs.symlinkSync(ROOT, box.file('node_modules/ringstore'));
  for (const [name, script] of Object.entries(JSON.parse(read('package.json')).bin)) {
    fs.symlinkSync(path.join(ROOT, script), box.file(`node_modules/.bin/${name}`));
  }
  const cluster = box.spawnStore(['cluster']);
  await until('the cluster is ready', () => cluster.out.includes('The cluster is ready'));

  for (const { language, code } of examples) {
    const [command, ...args] = language === 'sh' ? ['bash', '-ec'] : [process.execPath, '--input-type=module', '-e'];
    const { code: status, out, err } = await box.spawn(command, [...args, code]).done;
    expect(status, `${code}\n${err}`).toBe(0);
    const promised = promisedOutput(code);
    const lines = out.split('\n').filter((line) => promised.includes(line));
    expect(lines, code).toEqual(promised);
  }
  expect(examples.flatMap(({ code }) => promisedOutput(code)).length).toBeGreaterThan(5);
  expect(fs.readFileSync(box.file('restored/README.md'), 'utf8')).toBe(read('README.md'));
  cluster.child.kill('SIGINT');
  await cluster.done;
});

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(page) {
  const prose = read(page).replace(/```.*?```/gs, '');
  const headings = [...prose.matchAll(/^#+ (.*)/gm)].map(([, text]) => text.toLowerCase());
  return headings.map((text) => text.replace(/[^\w -]/g, '').replaceAll(' ', '-'));
}

function leadsSomewhere(page, link) {
  const [file, anchor] = link.split('#');
  const target = file ? path.join(path.dirname(page), file) : page;
  return fs.existsSync(path.join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor));
}

test('every link between the docs leads somewhere, and the README lists every page', () => {
  const pages = fs.readdirSync(path.join(ROOT, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'));
  const broken = ['README.md', 'CHANGELOG.md', 'CONTRIBUTING.md', ...pages.map((name) => `docs/${name}`)].flatMap(
    (page) =>
      [...read(page).matchAll(/\]\(([^):]+)\)/g)]
        .filter(([, link]) => !leadsSomewhere(page, link))
        .map(([, link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
  expect(pages.filter((name) => !read('README.md').includes(`(docs/${name})`))).toEqual([]);
});
