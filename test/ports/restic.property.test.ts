import fc from 'fast-check';
import { expect, test } from 'vitest';
import { resticTargetOf } from '../../src/api/http/restic-path.js';
import { select } from '../../src/api/http/selection.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, edited, edits, unlessRefused } from '../mutations.js';

const FOLDERS = ['data', 'index', 'keys', 'locks', 'snapshots'];
const HASH = '0123456789abcdef'.repeat(4);
const bytes = (text) => Buffer.from(text, 'latin1');
const texts = (max, min) => anyBytes(max, min).map((all) => all.toString('latin1'));
const escaped = (text) => text.replace(/[^\w/]/g, (one) => `%${bytes(one).toString('hex')}`);

const part = texts(6, 1).filter((one) => !one.includes('/') && !['.', '..', 'config', ...FOLDERS].includes(one));
/** The first part of a repository's name may be a word that restic uses. */
const repositories = fc
  .tuple(fc.oneof(part, fc.constantFrom('config', ...FOLDERS)), fc.array(part, { maxLength: 2 }))
  .map(([first, rest]) => ['restic', first, ...rest].join('/'));
const targets = fc.tuple(repositories, fc.constantFrom(...FOLDERS), fc.nat(3)).map(([name, folder, which]) => {
  const repository = bytes(`${name}/`);
  const [path, target] = [
    [`${name}/`, { kind: 'repository', repository }],
    [`${name}/config`, { kind: 'file', repository, key: bytes(`${name}/config`) }],
    [`${name}/${folder}/`, { kind: 'folder', prefix: bytes(`${name}/${folder}/`) }],
    [
      `${name}/${folder}/${HASH}`,
      { kind: 'file', repository, folder, key: bytes(`${name}/${folder}/${HASH}`), sha256: HASH },
    ],
  ][which];
  return { url: `/v1/${escaped(path)}`, target };
});

test('a path names its repository, folder or file, whatever bytes the name has', () => {
  const property = fc.property(targets, fc.constantFrom('', '?create=true', '?a=/../%'), ({ url, target }, query) => {
    expect(resticTargetOf(url + query)).toEqual(target);
  });
  fc.assert(property, fuzz());
});

test('any other path is refused, or names a key of a repository, and only a config goes without a hash', () => {
  const words = fc.constantFrom('/', '/', '%2f', '.', '%2e', '%', '?', 'a', 'config', 'data', HASH, 'x'.repeat(1020));
  const urls = fc.oneof(
    fc.tuple(targets, edits).map(([{ url }, list]) => edited(bytes(url), list).toString('latin1')),
    fc.array(fc.oneof({ weight: 9, arbitrary: words }, texts(3))).map((all) => `/v1/restic/${all.join('')}`),
  );
  const endings = { repository: '', folder: `(${FOLDERS.join('|')})/`, file: 'config' };
  const property = fc.property(urls, (url) => {
    const target = unlessRefused(() => resticTargetOf(url), 'MALFORMED', 'TOO_LARGE');
    if (!target) return;
    const key = (target.key ?? target.prefix ?? target.repository).toString('latin1');
    const ending = target.sha256 ? endings.folder + target.sha256 : endings[target.kind];
    expect(key).toMatch(new RegExp(`^restic/([^/]+/)+${ending}$`));
    expect(key).not.toMatch(/\/\.\.?\//);
    expect(key.length).toBeLessThanOrEqual(1024);
  });
  fc.assert(property, fuzz(1000));
});

const ranged = (range, size) => select({ method: 'GET', headers: { range } }, '"v"', size);
const positions = fc.oneof(fc.bigInt(0n, 12n), fc.bigInt(0n, 10n ** 30n), fc.constant(10n ** 400n));

test('a range selects the bytes that RFC 9110 gives it, however large its numbers are', () => {
  const property = fc.property(fc.integer({ min: 1, max: 10 }), positions, positions, (size, first, more) => {
    const all = Array.from({ length: size }, (_, at) => at);
    for (const [range, isWanted] of [
      [`${first}-${first + more}`, (at) => at >= first && at <= first + more],
      [`${first}-`, (at) => at >= first],
      [`-${more}`, (at) => size - at <= more],
    ]) {
      const wanted = all.filter(isWanted);
      const expected = wanted.length > 0 ? { status: 206, start: wanted[0], end: wanted.at(-1) + 1 } : { status: 416 };
      expect(ranged(`bytes=${range}`, size)).toEqual(expected);
    }
  });
  fc.assert(property, fuzz());
});

test('any other range selects the whole value, a part within it, or nothing', () => {
  const valid = fc.constantFrom('bytes=2-15', 'bytes=10-', 'bytes=-3', 'bytes=0-1,4-5');
  const ranges = fc.oneof(
    fc.tuple(valid, edits).map(([range, list]) => edited(bytes(range), list).toString('latin1')),
    texts(20),
  );
  const property = fc.property(ranges, fc.nat(20), (range, size) => {
    const { status, start, end } = ranged(range, size);
    if (status === 206)
      expect([Number.isInteger(start), 0 <= start && start < end && end <= size]).toEqual([true, true]);
    else if (status !== 416) expect([status, start, end]).toEqual([200, 0, size]);
  });
  fc.assert(property, fuzz(500));
});
