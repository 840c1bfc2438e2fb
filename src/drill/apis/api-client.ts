import type { S3Credentials } from '../../protocol/users.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { pick, type Random } from '../../runtime/random.js';
import type { NodeProcess } from '../node-process.js';
import { portOf, type Api } from './api.js';
import { HttpApi } from './http-api.js';
import { openLibraryApi } from './library-api.js';
import { HashApi, RedisApi, ScriptApi } from './redis-apis.js';
import { S3Api } from './s3-api.js';

/** These reach any key. The others have keys of their own. */
export const APIS = ['library', 'http', 'redis', 'lua'] as const;
export type ApiName = (typeof APIS)[number] | 'hashes' | 's3';

/** Any other error is a fault of the store, whatever has happened to a node. */
const EXPECTED_ERRORS = new Set(['UNAVAILABLE', 'NOT_MEMBER', 'OUTCOME_UNKNOWN', 'CONFLICT']);

/** A client of one port, which connects to one of its nodes whenever it has no connection. */
export class ApiClient {
  acknowledged = 0;
  /** The first error that no fault explains. */
  problem: string | undefined;
  #api: Promise<Api> | undefined;
  #node: NodeProcess;

  constructor(
    readonly api: ApiName,
    readonly nodes: readonly NodeProcess[],
    readonly random: Random,
    private readonly s3Key?: S3Credentials,
  ) {
    this.#node = pick(random, nodes)!;
  }

  /** The library goes to any node, whichever it asked first. */
  get name(): string {
    return this.api === 'library' ? this.api : `${this.api} at ${this.#node.accessPoint}`;
  }

  async use<T>(request: (api: Api) => Promise<T>): Promise<T> {
    const opening = (this.#api ??= this.#open());
    try {
      const result = await request(await opening);
      this.acknowledged++;
      return result;
    } catch (error) {
      const code = codeOf(error) ?? '';
      if (!EXPECTED_ERRORS.has(code)) this.problem ??= `a request by ${this.name} failed: ${messageOf(error)}`;
      // The library has to get over a failure by itself.
      if (code !== 'CONFLICT' && this.api !== 'library') await this.disconnect();
      throw error;
    }
  }

  async disconnect(): Promise<void> {
    const opening = this.#api;
    this.#api = undefined;
    this.#node = pick(this.random, this.nodes)!;
    await (await opening?.catch(() => undefined))?.close();
  }

  async #open(): Promise<Api> {
    if (this.api === 'http') return new HttpApi(await portOf(this.#node, '--http-port'));
    if (this.api === 'redis') return new RedisApi(await portOf(this.#node, '--resp-port'));
    if (this.api === 'lua') return new ScriptApi(await portOf(this.#node, '--resp-port'));
    if (this.api === 'hashes') return new HashApi(await portOf(this.#node, '--resp-port'));
    if (this.api === 's3') return new S3Api(await portOf(this.#node, '--s3-port', true), this.s3Key!);
    return openLibraryApi(this.nodes).catch((cause: unknown) => {
      this.#api = undefined;
      throw new StoreError('UNAVAILABLE', messageOf(cause), { cause });
    });
  }
}
