import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { toJsonEntry } from '../../protocol/json-value.js';
import { withContentType } from '../../protocol/metadata.js';
import { encodeWord } from '../../protocol/request.js';
import { isConditional } from '../../replication/atomic/built-in-operations.js';
import type { Body, WriteOptions } from '../../replication/key-values.js';
import { StoreError } from '../../runtime/errors.js';
import { operationsOf } from './caller.js';
import { ANY_KEY, encodeListedKey, keyOf, KEYS, listOptionsOf, optionsOf } from './key-request.js';
import { conditionOf } from './preconditions.js';
import { etagOf } from './selection.js';
import { addTransactionRoute } from './transaction-route.js';
import { LISTING_BYTES, type Transfers } from './transfers.js';

/** The routes under /v1/keys, and that of transactions. */
export class KeyRoutes {
  constructor(private readonly transfers: Transfers) {}

  addTo(app: FastifyInstance): void {
    app.route({ method: ['GET', 'HEAD'], url: ANY_KEY, handler: this.#get });
    // `curl --data-binary` posts unless told otherwise.
    app.route({ method: ['PUT', 'POST'], url: ANY_KEY, handler: this.#put });
    app.delete(ANY_KEY, this.#delete);
    app.post(KEYS, this.#putUnderHash);
    app.get(KEYS, this.#list);
    addTransactionRoute(app, this.transfers);
  }

  readonly #list = async (request: FastifyRequest): Promise<object> => {
    const options = listOptionsOf(request);
    const { keys, entries, next } = await this.transfers.admitted('list', LISTING_BYTES, () =>
      operationsOf(request).keys.list(options),
    );
    return {
      keys: keys.map(encodeListedKey),
      entries: entries?.map((entry) => toJsonEntry(encodeListedKey(entry.key), entry)),
      next: next ? encodeListedKey(next) : null,
    };
  };

  readonly #get = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    const [key, options] = [keyOf(request), optionsOf(request, ['consistency'])];
    const value = await this.transfers.admitted('get', 0, () => operationsOf(request).keys.get(key, options));
    if (!value) throw noSuchKey();
    return this.transfers.download(request, reply, value);
  };

  readonly #put = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    const key = keyOf(request);
    const version = await this.#upload(request, reply, (body, options) =>
      operationsOf(request).keys.put(key, body, options),
    );
    return reply.header('etag', etagOf(version)).send({ key: encodeWord(key) });
  };

  readonly #putUnderHash = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    // A condition is about the request's target, which here is not the key that is written.
    if (isConditional(conditionOf(request.headers))) {
      throw new StoreError('NOT_ALLOWED', `A condition needs a key. Use PUT ${KEYS}/<key>.`);
    }
    const { key, version } = await this.#upload(request, reply, (body, options) =>
      operationsOf(request).keys.putUnderHash(body, options),
    );
    return reply
      .code(201)
      .headers({ etag: etagOf(version), location: `${KEYS}/${key}` })
      .send({ key });
  };

  readonly #delete = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    const key = keyOf(request);
    const options = { ...optionsOf(request, ['consistency']), ...conditionOf(request.headers) };
    if (!(await this.transfers.admitted('delete', 0, () => operationsOf(request).keys.delete(key, options))))
      throw noSuchKey();
    return reply.code(204).send();
  };

  #upload<T>(
    request: FastifyRequest,
    reply: FastifyReply,
    store: (body: Body, options: WriteOptions) => Promise<T>,
  ): Promise<T> {
    const options: WriteOptions = {
      ...optionsOf(request, ['consistency', 'ttl']),
      ...conditionOf(request.headers),
      metadata: withContentType(request.headers['content-type'] || undefined),
      metadataIsOptional: true,
    };
    return this.transfers.upload(request, reply, (body) => store(body, options));
  }
}

function noSuchKey(): StoreError {
  return new StoreError('NOT_FOUND', 'No such key.');
}
