// Debian's Python libraries, set up as their own docs show, with a client on each of three nodes while one node is killed.
import { spawnSync } from 'node:child_process';
import readline from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { needs } from '../../support/needs.js';
import { expectExactCount, killableCluster, LEASE_MS, urlOf } from './kill.js';

const PYTHON = '/usr/bin/python3';
// Only django-redis needs the option, for `set_many`.
const { box, nodes, coordinatorOf, throughAKill, takeTurns } = await killableCluster();

const EVALUATE_LINES = `
for line in sys.stdin:
    try: answer = {'value': eval(line)}
    except Exception as error: answer = {'error': repr(error)}
    print(json.dumps(answer, default=bytes.decode), flush=True)
`;

/** Starts a Python for each node, which runs `setup` with the node's `url`. Each is a function that evaluates an expression. */
function pythons(context, module: string, setup: string) {
  needs(context, `the Python module ${module}`, spawnSync(PYTHON, ['-c', `import ${module}`]).status === 0);
  return nodes.map((node) => {
    const program = `import json, sys\nurl = sys.argv[1]\n${setup}${EVALUATE_LINES}`;
    const python = box.spawn(PYTHON, ['-c', program, urlOf(node)], { input: null });
    onTestFinished(() => void python.child.kill());
    const lines = readline.createInterface(python.child.stdout)[Symbol.asyncIterator]();
    return async (expression: string) => {
      python.child.stdin.write(`${expression}\n`);
      const line = await lines.next();
      const { value, error } = line.done ? { error: python.err } : JSON.parse(line.value);
      if (error !== undefined) throw new Error(error);
      return value;
    };
  });
}

test("redis-py's Lock has one holder at a time", async (context) => {
  const clients = pythons(
    context,
    'redis',
    `
import redis
r = redis.Redis.from_url(url)
busy = r.lock('busy', timeout=${LEASE_MS / 1000})
kept = r.lock('kept', timeout=3600)
`,
  );
  const victim = await coordinatorOf('busy');
  const keeper = clients[(victim + 1) % 3];
  expect(await keeper('kept.acquire()')).toBe(true);

  await takeTurns(victim, {
    tryLock: async (at) => (await clients[at]('busy.acquire(blocking=False)')) && clients[at],
    extend: (client) => client('busy.reacquire()').then(() => client),
    release: (client) => client('busy.release()'),
  });

  const rival = clients[(victim + 2) % 3];
  expect(await rival('kept.acquire(blocking=False), kept.locked(), kept.owned()')).toEqual([false, true, false]);
  expect(await keeper("kept.extend(3600), r.ttl('kept') > 3600, kept.release()")).toEqual([true, true, null]);
  expect(await rival('kept.acquire(blocking=False)')).toBe(true);
});

test("redis-py's transaction with WATCH loses no update", async (context) => {
  const clients = pythons(
    context,
    'redis',
    `
import redis, random, time
r = redis.Redis.from_url(url)
def add_one(pipe):
    number = int(pipe.get('sequence') or 0) + 1
    pipe.multi()
    pipe.set('sequence', number)
    return number
def step():
    time.sleep(random.random() / 50)
    return r.transaction(add_one, 'sequence', value_from_callable=True)
`,
  );
  const seen = [];
  const run = await throughAKill(await coordinatorOf('sequence'), async (at) => seen.push(await clients[at]('step()')));
  const survivor = clients[run.survivors[0]];
  expectExactCount(Number(await survivor("r.get('sequence')")), seen, run);

  await survivor(
    `(double := r.register_script("return redis.call('incrby', KEYS[1], redis.call('get', KEYS[1]))")) and 0`,
  );
  const piped = "double(['n'], client=r.pipeline().set('n', 21)).get('n').execute()";
  expect(await survivor(piped)).toEqual([true, 42, '42']);
});

test('django-redis counts every increment once', async (context) => {
  const caches = pythons(
    context,
    'django_redis',
    `
from django.conf import settings
settings.configure(CACHES={'default': {
    'BACKEND': 'django_redis.cache.RedisCache',
    'LOCATION': url,
    'OPTIONS': {'CLIENT_CLASS': 'django_redis.client.DefaultClient'},
}})
from django.core.cache import cache
`,
  );
  await caches[0]("cache.set('hits', 0, timeout=None)");
  const seen = [];
  const run = await throughAKill(await coordinatorOf(':1:hits'), async (at) => {
    seen.push(await caches[at]("cache.incr('hits')"));
  });
  const [one, other] = run.survivors.map((at) => caches[at]);
  expectExactCount(await one("cache.get('hits')"), seen, run);

  await one("cache.set_many({'foo_1': [1], 'foo_2': {'a': 2}}, timeout=3600)");
  expect(await other("cache.get_many(['foo_1', 'foo_2'])")).toEqual({ foo_1: [1], foo_2: { a: 2 } });
  expect(await other("cache.add('foo_1', 0), cache.add('bar', 0)")).toEqual([false, true]);
  expect(await one("cache.persist('foo_1'), cache.ttl('foo_1'), cache.touch('bar', 60)")).toEqual([true, null, true]);
  expect(await other("sorted(cache.keys('foo_*')), cache.delete_pattern('foo_*')")).toEqual([['foo_1', 'foo_2'], 2]);
  expect(await one("cache.lock('job').acquire(blocking=False)")).toBe(true);
  expect(await other("cache.lock('job').acquire(blocking=False)")).toBe(false);
  await one('cache.clear()');
  expect(await other("cache.keys('*')")).toEqual([]);
});
