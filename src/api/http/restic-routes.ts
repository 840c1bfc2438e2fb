// restic's REST back end, versions 1 and 2, as a thin layer over keys and their sorted listing.
import { createHash } from 'node:crypto';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import type { Body, KeyValues } from '../../replication/key-values.js';
import { StoreError } from '../../runtime/errors.js';
import { operationsOf } from './caller.js';
import { sendError } from './errors.js';
import { beginInit, checkNewKeyFile, finishInit } from './restic-init.js';
import { FILE_NAME, RESTIC, resticTargetOf } from './restic-path.js';
import { LISTING_BYTES, type Transfers } from './transfers.js';

/** The one path that the router sees for all of them. It could not decode names that are not UTF-8. */
const ANY_PATH = `${RESTIC}/path`;
export const resticRouteOf = (url: string): string => url.replace(/^\/v1\/restic(\/[^?]*|(?=\?)|$)/, ANY_PATH);

const VERSION_1 = 'application/vnd.x.restic.rest.v1';
const VERSION_2 = 'application/vnd.x.restic.rest.v2';
/** A prune deletes the data that no listed snapshot needs. One of these that appeared afterwards would name what is gone. */
const NAME_OTHER_FILES = ['snapshots', 'index'];

/** A file as a listing shows it: in version 1 its name, and in version 2 its name and size. */
type Listed = string | { name: string; size: number };

/** The routes under /v1/restic/. restic takes any status but 200 for a failure, also after a write or a delete. */
export class ResticRoutes {
  constructor(private readonly transfers: Transfers) {}

  addTo(app: FastifyInstance): void {
    app.route({ method: ['GET', 'HEAD'], url: ANY_PATH, handler: this.#get });
    app.post(ANY_PATH, this.#post);
    app.delete(ANY_PATH, this.#delete);
  }

  readonly #get = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    const target = resticTargetOf(request.originalUrl);
    if (target.kind === 'folder') return this.#list(request, reply, target.prefix);
    if (target.kind === 'repository') throw misuse('This is the address of a repository. Give it to restic.');
    const value = await this.transfers.admitted('get', 0, () => operationsOf(request).keys.get(target.key));
    if (!value) throw new StoreError('NOT_FOUND', 'The repository has no such file.');
    return this.transfers.download(request, reply, value);
  };

  readonly #post = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    const target = resticTargetOf(request.originalUrl);
    const { keys } = operationsOf(request);
    if (target.kind === 'file') {
      const { repository, key, folder, sha256 } = target;
      await this.transfers.upload(request, reply, async (body) => {
        if (sha256 === undefined) return finishInit(keys, repository, body);
        if (folder === 'keys') await checkNewKeyFile(keys, repository, key);
        const neverLate = NAME_OTHER_FILES.includes(folder!) && keys.allowsTransactions();
        await keys.put(key, verified(body, sha256), { neverLate });
      });
    } else if (target.kind === 'repository' && (request.query as { create?: unknown }).create === 'true') {
      await this.transfers.admitted('put', 0, () => beginInit(keys, target.repository));
    } else throw misuse('POST takes a file, or a repository with ?create=true.');
    return reply.send();
  };

  readonly #delete = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    const target = resticTargetOf(request.originalUrl);
    if (target.kind !== 'file') {
      return sendError(reply, new StoreError('NOT_ALLOWED', 'A repository is deleted only file by file.'), 501);
    }
    // A file that is gone already is a success, because restic repeats a delete whose answer it did not get.
    await this.transfers.admitted('delete', 0, () => operationsOf(request).keys.delete(target.key));
    return reply.send();
  };

  /** restic would take a short listing for lost files. So a failure half way leaves the array open, and hangs up. */
  async #list(request: FastifyRequest, reply: FastifyReply, prefix: Buffer): Promise<FastifyReply> {
    const withSizes = request.headers.accept?.toLowerCase().includes(VERSION_2) ?? false;
    const page = (after: Buffer | undefined): ReturnType<typeof pageOf> =>
      this.transfers.admitted('list', LISTING_BYTES, () =>
        pageOf(operationsOf(request).keys, prefix, after, withSizes),
      );
    async function* json(): AsyncGenerator<Buffer> {
      let [opening, separator] = ['[', ''];
      let after: Buffer | undefined;
      do {
        const { files, next } = await page(after);
        const rows = files.length === 0 ? '' : separator + JSON.stringify(files).slice(1, -1);
        yield Buffer.from(opening + rows + (next ? '' : ']\n'));
        [opening, separator, after] = ['', rows ? ',' : separator, next];
      } while (after);
    }
    const headers = { 'content-type': withSizes ? VERSION_2 : VERSION_1, vary: 'accept' };
    await this.transfers.stream(json(), () => reply.hijack().raw.writeHead(200, headers));
    return reply;
  }
}

async function pageOf(
  keys: KeyValues,
  prefix: Buffer,
  after: Buffer | undefined,
  withSizes: boolean,
): Promise<{ files: Listed[]; next: Buffer | undefined }> {
  const page = await keys.list({ prefix, after, details: withSizes ? 'sizes' : undefined });
  const nameOf = (key: Buffer): string => key.toString('latin1', prefix.length);
  const files = page.entries?.map(({ key, size }) => ({ name: nameOf(key), size })) ?? page.keys.map(nameOf);
  // Anybody may have put other keys under the prefix.
  return { files: files.filter((_, at) => FILE_NAME.test(nameOf(page.keys[at]!))), next: page.next };
}

/** Throws before the body's end unless it has this hash, and so nothing is stored. */
async function* verified(body: Body, sha256: string): AsyncGenerator<Buffer> {
  const hash = createHash('sha256');
  for await (const piece of Buffer.isBuffer(body) ? [body] : body) {
    hash.update(piece);
    yield piece;
  }
  const actual = hash.digest('hex');
  if (actual === sha256) return;
  throw misuse(`Nothing was stored: the upload's SHA-256 is ${actual}, and not its name. Send it again.`);
}

const misuse = (message: string): StoreError => new StoreError('MALFORMED', message);
