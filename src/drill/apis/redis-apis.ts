import { StoreError } from '../../runtime/errors.js';
import type { Api, Port } from './api.js';
import { RedisConnection } from './redis-connection.js';

const COMPARE_AND_SET = `
  if (redis.call('GET', KEYS[1]) or '0') ~= ARGV[1] then return false end
  return redis.call('SET', KEYS[1], ARGV[2])`;

const conflict = (): StoreError => new StoreError('CONFLICT', 'the key has changed');

export class RedisApi implements Api {
  protected readonly connection: RedisConnection;

  constructor(port: Port) {
    this.connection = new RedisConnection(port);
  }

  async get(key: string): Promise<Buffer | undefined> {
    return ((await this.read('GET', key)) as Buffer | null) ?? undefined;
  }

  put(key: string, value: Buffer, ttlMs?: number): Promise<unknown> {
    return this.write('SET', key, value, ...(ttlMs === undefined ? [] : ['PX', String(ttlMs)]));
  }

  delete(key: string): Promise<unknown> {
    return this.write('DEL', key);
  }

  async increment(key: string): Promise<number> {
    return (await this.write('INCR', key)) as number;
  }

  async compareAndAdd(key: string): Promise<number> {
    const { connection } = this;
    await connection.ask('WATCH', key);
    const sum = Number((await this.get(key))?.toString() ?? 0) + 1;
    await connection.ask('MULTI');
    await connection.ask('SET', key, String(sum));
    if ((await connection.change('EXEC')) === null) throw conflict();
    return sum;
  }

  async list(prefix: string): Promise<string[]> {
    const keys: string[] = [];
    let cursor = '0';
    do {
      const page = await this.connection.ask('SCAN', cursor, 'MATCH', `${prefix}*`, 'COUNT', '1000');
      const [next, found] = page as [Buffer, Buffer[]];
      keys.push(...found.map(String));
      cursor = next.toString();
    } while (cursor !== '0');
    return keys;
  }

  close(): void {
    this.connection.close();
  }

  protected read(command: string, key: string): Promise<unknown> {
    return this.connection.ask(command, key);
  }

  protected write(command: string, key: string, ...rest: (string | Buffer)[]): Promise<unknown> {
    return this.connection.change(command, key, ...rest);
  }
}

/** Runs each command on a key inside a Lua script. */
export class ScriptApi extends RedisApi {
  override async compareAndAdd(key: string): Promise<number> {
    const old = (await this.get(key))?.toString() ?? '0';
    const sum = Number(old) + 1;
    if ((await this.connection.change('EVAL', COMPARE_AND_SET, '1', key, old, String(sum))) === null) throw conflict();
    return sum;
  }

  protected override read(command: string, key: string): Promise<unknown> {
    return this.connection.ask('EVAL_RO', `return redis.call('${command}', KEYS[1])`, '1', key);
  }

  protected override write(command: string, key: string, ...rest: (string | Buffer)[]): Promise<unknown> {
    return this.connection.change('EVAL', `return redis.call('${command}', KEYS[1], unpack(ARGV))`, '1', key, ...rest);
  }
}

/** Takes `<key>#<field>` for a key, and keeps its value in that field of a hash. It has no ttls. */
export class HashApi extends RedisApi {
  override async get(key: string): Promise<Buffer | undefined> {
    const [hash, field] = key.split('#');
    const all = (await this.connection.ask('HGETALL', hash!)) as Buffer[];
    return all.find((_, at) => at % 2 === 1 && all[at - 1]!.toString() === field);
  }

  /** The size of a hash as it is stored, with its count and lengths, or 0 if there is none. */
  async sizeOf(hash: string): Promise<number> {
    const all = (await this.connection.ask('HGETALL', hash)) as Buffer[];
    return all.length && all.reduce((sum, { length }) => sum + 3 + length, 4);
  }

  override put(key: string, value: Buffer): Promise<unknown> {
    return this.connection.change('HSET', ...key.split('#'), value);
  }

  override delete(key: string): Promise<unknown> {
    return this.connection.change('HDEL', ...key.split('#'));
  }

  override async increment(key: string): Promise<number> {
    return (await this.connection.change('HINCRBY', ...key.split('#'), '1')) as number;
  }

  override compareAndAdd(key: string): Promise<number> {
    return this.increment(key);
  }
}
