import { quote } from '../../protocol/request.js';
import { StoreError } from '../../runtime/errors.js';
import { textOf } from './values/operands.js';

const TYPES = 'ringstore has strings, hashes and sets';

/** The commands of Redis that are left out on purpose, under the reason. */
const LEFT_OUT = {
  [`${TYPES}, and no lists`]: `BLMOVE BLMPOP BLPOP BRPOP BRPOPLPUSH LINDEX LINSERT LLEN LMOVE LMPOP LPOP LPOS LPUSH LPUSHX
    LRANGE LREM LSET LTRIM RPOP RPOPLPUSH RPUSH RPUSHX`,
  [`${TYPES}, and no sorted sets`]: `BZMPOP BZPOPMAX BZPOPMIN GEOADD GEODIST GEOHASH GEOPOS GEORADIUS GEORADIUSBYMEMBER
    GEOSEARCH GEOSEARCHSTORE ZADD ZCARD ZCOUNT ZDIFF ZDIFFSTORE ZINCRBY ZINTER ZINTERCARD ZINTERSTORE ZLEXCOUNT ZMPOP ZMSCORE
    ZPOPMAX ZPOPMIN ZRANDMEMBER ZRANGE ZRANGEBYLEX ZRANGEBYSCORE ZRANGESTORE ZRANK ZREM ZREMRANGEBYLEX ZREMRANGEBYRANK
    ZREMRANGEBYSCORE ZREVRANGE ZREVRANGEBYLEX ZREVRANGEBYSCORE ZREVRANK ZSCAN ZSCORE ZUNION ZUNIONSTORE`,
  [`${TYPES}, and no streams`]: `XACK XADD XAUTOCLAIM XCLAIM XDEL XGROUP XINFO XLEN XPENDING XRANGE XREAD XREADGROUP
    XREVRANGE XSETID XTRIM`,
  'ringstore has no publish/subscribe': `PSUBSCRIBE PUBLISH PUBSUB PUNSUBSCRIBE SPUBLISH SSUBSCRIBE SUBSCRIBE SUNSUBSCRIBE
    UNSUBSCRIBE`,
  'ringstore has scripts, and no functions. Use EVAL': 'FCALL FCALL_RO',
  'ringstore has only database 0': 'MOVE SWAPDB',
};

const REASONS = new Map(
  Object.entries(LEFT_OUT).flatMap(([reason, names]) => names.split(/\s+/).map((name) => [name, reason] as const)),
);

/** The error for a command that is not served. Clients that try a command and fall back look for Redis's words. */
export function unserved([word]: Buffer[]): StoreError {
  const name = textOf(word).toUpperCase();
  const reason = REASONS.get(name);
  if (reason) return new StoreError('NOT_ALLOWED', `${name} is not supported: ${reason}.`);
  // Redis repeats the arguments too, but those of a mistyped AUTH, or of ACL or MIGRATE, are secrets.
  return new StoreError('MALFORMED', `unknown command '${quote(textOf(word)).slice(1, -1)}'`);
}
