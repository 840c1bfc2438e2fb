// Every operation of every port, under the least role that may use it. In a request, AREA stands for the first part of a
// key or a backup's name. A request with it is about that name, so a user whose prefixes leave the name out is refused.
import { createHash } from 'node:crypto';

export interface Row {
  api: 'native' | 'resp' | 'http';
  /** The verb, the command, or the method and the route. */
  name: string;
  needs: 'nobody' | 'read' | 'write' | 'admin';
  request: string;
  /** The body, for a port that sends one. */
  body?: string;
  /** It writes under a key that no prefix covers. */
  needsAllKeys?: true;
  /** What an allowed caller must get, where that is not simply anything but a refusal. */
  answer?: RegExp;
}

const EMPTY_SHA256 = createHash('sha256').digest('hex');
const FILE = `/v1/restic/AREA/data/${EMPTY_SHA256}`;
const SCRIPT_SHA1 = createHash('sha1').update('return 1').digest('hex');

const resp = (needs, list): Row[] =>
  list
    .trim()
    .split(/\s*[,\n]\s*/)
    .map((request) => ({ api: 'resp', needs, name: request.split(/[ ;]/)[0], request }));
const native = (needs, request, more = {}): Row => ({
  api: 'native',
  needs,
  name: request.split(' ')[0],
  request,
  ...more,
});
const http = (needs, request, route = request.split(/[ ?]/)[1], more = {}): Row => ({
  api: 'http',
  needs,
  name: `${request.split(' ')[0]} ${route}`,
  request,
  ...more,
});
const getAndHead = (needs, path, route?): Row[] =>
  ['GET', 'HEAD'].map((method) => http(needs, `${method} ${path}`, route));
/** SESSION belongs to another user, so it is not there for any of the callers. */
const inSession = (request, more = {}): Row => native('read', request, { answer: /The session has ended/, ...more });

const transaction = (needs, parts): Row[] => [
  native(needs, 'TRANSACT LENGTH', { body: JSON.stringify(parts) }),
  http(needs, 'POST /v1/transactions', undefined, { body: JSON.stringify(parts) }),
];

export const OPERATIONS: Row[] = [
  ...resp('nobody', 'QUIT, AUTH SECRET, HELLO 3 AUTH default SECRET'),
  ...resp(
    'read',
    `PING, ECHO a, SELECT 0, TIME, INFO, COMMAND COUNT, HELLO 3, CLIENT ID, FUNCTION FLUSH, CONFIG GET save
     SCAN 0, KEYS *, DBSIZE, RANDOMKEY
     MULTI, EXEC, DISCARD, UNWATCH, WATCH AREA/k, MULTI; GET AREA/k; EXEC
     GET AREA/k, MGET own/k AREA/k, STRLEN AREA/k, GETRANGE AREA/k 0 9, SUBSTR AREA/k 0 9, GETBIT AREA/k 0
     EXISTS own/k AREA/k, TOUCH AREA/k, TYPE AREA/k, TTL AREA/k, PTTL AREA/k, EXPIRETIME AREA/k, PEXPIRETIME AREA/k
     HGET AREA/h f, HMGET AREA/h f, HGETALL AREA/h, HKEYS AREA/h, HVALS AREA/h, HLEN AREA/h, HSTRLEN AREA/h f
     HEXISTS AREA/h f, HSCAN AREA/h 0, HRANDFIELD AREA/h
     SUNION own/s AREA/s, SINTER own/s AREA/s, SDIFF own/s AREA/s, SINTERCARD 2 own/s AREA/s
     SMEMBERS AREA/s, SCARD AREA/s, SISMEMBER AREA/s m, SMISMEMBER AREA/s m, SSCAN AREA/s 0, SRANDMEMBER AREA/s`,
  ),
  ...resp(
    'write',
    `SET AREA/k 1, SET AREA/k 1 XX GET, SETNX AREA/n 1, SETEX AREA/k 99 1, PSETEX AREA/k 99000 1, MSET own/k 1 AREA/k 1
     INCR AREA/n, DECR AREA/n, INCRBY AREA/n 2, DECRBY AREA/n 2, INCRBYFLOAT AREA/n 1
     GETSET AREA/k 1, GETEX AREA/k EX 99, APPEND AREA/k 1, SETRANGE AREA/k 0 1, SETBIT AREA/k 0 0
     EXPIRE AREA/k 99, PEXPIRE AREA/k 99000, EXPIREAT AREA/k 4000000000, PEXPIREAT AREA/k 4000000000000, PERSIST AREA/k
     HSET AREA/h f 1, HMSET AREA/h f 1, HSETNX AREA/h g 1, HINCRBY AREA/h f 1, HINCRBYFLOAT AREA/h f 1, HDEL AREA/h f
     SADD AREA/s m n, SREM AREA/s m, SPOP AREA/s, SMOVE own/s AREA/t m
     SUNIONSTORE own/t AREA/s, SINTERSTORE AREA/t own/s, SDIFFSTORE own/t own/s AREA/s
     MSETNX own/m 1 AREA/m 1, COPY AREA/k own/c, RENAME own/c AREA/c, RENAMENX AREA/c own/d
     MULTI; SET AREA/k 1; EXEC, MULTI; EVAL "return 1" 1 AREA/k; EXEC
     EVAL "return redis.call('del'\\x2cKEYS[1])" 1 AREA/k, EVAL "return 1" 0, EVAL_RO "return 1" 1 AREA/k
     EVALSHA ${SCRIPT_SHA1} 1 AREA/k, EVALSHA_RO ${SCRIPT_SHA1} 1 AREA/k, SCRIPT FLUSH
     GETDEL AREA/k, DEL own/k AREA/k, UNLINK AREA/k, FLUSHDB, FLUSHALL`,
  ),

  ...['/healthz', '/livez'].flatMap((path) => getAndHead('nobody', path)),
  ...['/', '/v1/state', '/metrics', '/v1/keys', '/status/overview', '/status/backups'].flatMap((path) =>
    getAndHead('read', path),
  ),
  ...[
    'ask.js',
    'backups.js',
    'browse.js',
    'requests.js',
    'words.js',
    'elements.js',
    'icon.svg',
    'page.css',
    'page.js',
    'panels.js',
    'ring.js',
  ].flatMap((file) => getAndHead('read', `/status/${file}`)),
  ...getAndHead('read', '/status/locate?key=AREA/k'),
  ...getAndHead('read', '/v1/keys/AREA/k', '/v1/keys/key'),
  ...getAndHead('read', FILE, '/v1/restic/path'),
  http('read', 'GET /v1/restic/other/data/', '/v1/restic/path'),
  ...['PUT', 'POST', 'DELETE'].map((method) => http('write', `${method} /v1/keys/AREA/k`, '/v1/keys/key')),
  http('write', 'POST /v1/keys', undefined, { needsAllKeys: true }),
  ...['POST', 'DELETE'].map((method) => http('write', `${method} ${FILE}`, '/v1/restic/path')),

  ...['PING', 'AUTH SECRET'].map((request) => native('nobody', request)),
  ...['GET AREA/k', 'GET AREA/h typed=1', 'LOCATE AREA/k', 'LIST', 'LIST prefix=other/ limit=9', 'LIST values=1'].map(
    (request) => native('read', request),
  ),
  ...['STATE', 'RING', 'MOVEMENT', 'BACKUPS', 'RECLAIM-PROGRESS', 'SESSION-END SESSION'].map((request) =>
    native('read', request),
  ),
  ...['WATCH key=AREA/k', 'WATCH prefix=AREA/', 'MORE 0 1', 'UNWATCH 0'].map((request) => native('read', request)),
  native('read', 'REWATCH LENGTH key=AREA/k', { body: '8 bytes.' }),
  http('read', 'GET /v1/watch?prefix=AREA/'),
  native('read', 'RESTORE LENGTH', { body: 'AREA/file' }),
  inSession(`BACKUP-OFFER SESSION 0 ${EMPTY_SHA256}`),
  inSession(`BACKUP-PUT SESSION 0 ${EMPTY_SHA256} LENGTH`, { body: '' }),
  ...['BACKUP-FINISH SESSION', 'RESTORE-GET SESSION 0', 'RESTORE-CHECK SESSION 0', 'SESSION-PROGRESS SESSION'].map(
    (request) => inSession(request),
  ),
  native('write', 'PUT AREA/k LENGTH', { body: '1' }),
  native('write', 'PUT AREA/new LENGTH if=absent', { body: '1' }),
  native('write', 'INCR AREA/k 1'),
  ...transaction('read', { gets: [{ key: 'own/k' }, { key: 'AREA/k' }] }),
  ...transaction('read', { checks: [{ key: 'AREA/none', absent: true }] }),
  ...transaction('write', { puts: ['own/one', 'AREA/two'].map((key) => ({ key, value: '1' })) }),
  ...transaction('write', { gets: [{ key: 'own/one' }], deletes: [{ key: 'AREA/two' }] }),
  native('write', 'DELETE AREA/k'),
  native('write', 'BACKUP LENGTH size=0 mode=420 mtime=1 degree=1', { body: 'AREA/second' }),
  native('write', 'BACKUP-DELETE LENGTH', { body: 'AREA/file' }),
  native('admin', 'USERS'),
  native('admin', 'USER-ADD LENGTH', { body: '{"name":"extra","role":"admin"}' }),
  native('admin', 'USER-S3-KEY bystander'),
  native('admin', 'USER-REMOVE bystander'),
  native('admin', 'REVOKE LENGTH', { body: 'CERTIFICATE' }),
  ...['RECLAIM 1000000000', 'JOIN', 'EVICT PEER', 'LEAVE'].map((request) => native('admin', request)),
];
