import { expect, test } from 'vitest';
import { TOMBSTONE, VALUE } from '../../src/protocol/record.js';
import { refusalOf } from '../../src/replication/local/late-records.js';

const MARKS = { purged: 100, horizon: 200, noStrays: 250, attemptFloor: 300, expired: 5000, settled: true };

const value = (time, more = {}) => ({ kind: VALUE, format: 1, time, writer: 1, expiry: 0, ...more });
const tombstone = (time) => value(time, { kind: TOMBSTONE });
const attempt = (time) => value(time, { format: 2 });

/** Unless a case says otherwise, a replica that holds nothing hears from a member whose horizon is at its purge mark. */
function judge(
  via,
  record,
  { held, replacesDamage = false, isStray = false, horizon = 100, isFormer = false, ...marks },
) {
  return refusalOf({ record, held, replacesDamage, isStray }, { via, horizon, isFormer }, { ...MARKS, ...marks });
}

const TAKEN = undefined;
const DUE = 'it is due to be purged';
const PASSED = 'a repair may have passed it by';
const BEATEN = 'the promise that beat it may be purged';
const DELETED = 'its key may have been deleted and purged';
const AGAIN = 'the purge mark rose during the sync';
const STRAY = 'it would be a stray that no repair hands back';

// prettier-ignore
test.each([
  ['write',      'a value at the purge mark, from a sender that is behind',  value(100),     { horizon: 0 },                      TAKEN],
  ['write',      'an old value, from a sender that is behind',               value(99),      { horizon: 99 },                     DELETED],
  ['write-back', 'an old value, from a sender that is behind',               value(99),      { horizon: 99 },                     DELETED],
  ['write-back', 'an old value, from a sender that saw what was purged',     value(99),      {},                                  TAKEN],
  ['write',      'an old tombstone, from a sender that is behind',           tombstone(99),  { horizon: 0 },                      TAKEN],
  ['sync',       'an old value, from a member',                              value(99),      {},                                  TAKEN],
  ['sync',       'an old value, from a former member with any horizon',      value(99),      { isFormer: true, horizon: 900 },    DELETED],
  ['sync',       'an old value for a held key, from a former member',        value(99),      { isFormer: true, held: value(50) }, TAKEN],
  ['sync',       'a recent value, from a former member',                     value(100),     { isFormer: true },                  TAKEN],
  ['sync',       'an old value, after a purge overtook the sync',            value(99),      { horizon: 99 },                     AGAIN],
  ['sync',       'the same, at a node that is no replica',                   value(99),      { horizon: 99, isStray: true },      DELETED],

  ['sync',       'an old tombstone',                                         tombstone(99),  {},                                  DUE],
  ['sync',       'a tombstone at the purge mark',                            tombstone(100), {},                                  TAKEN],
  ['sync',       'an old tombstone for a held key',                          tombstone(99),  { held: value(50) },                 TAKEN],
  ['sync',       'an old tombstone for a damaged key',                       tombstone(99),  { replacesDamage: true },            TAKEN],
  ['sync',       'an old tombstone while data moves',                        tombstone(99),  { settled: false },                  TAKEN],
  ['sync',       'an old value that expired before the mark',                value(99, { expiry: 4999 }), {},                     DUE],
  ['sync',       'an old value that expired at the mark',                    value(99, { expiry: 5000 }), {},                     TAKEN],

  ['attempt',    'below the floor for attempts',                             attempt(299),   {},                                  PASSED],
  ['attempt',    'at the floor for attempts',                                attempt(300),   {},                                  TAKEN],
  ['write-back', 'an attempt below that floor',                              attempt(299),   {},                                  TAKEN],
  ['sync',       'an attempt below that floor, from a member',               attempt(299),   {},                                  TAKEN],
  ['sync',       'an attempt below that floor, from a former member',        attempt(299),   { isFormer: true },                  PASSED],

  ['write-back', 'an old record, where another is held',                     value(99),      { horizon: 99, held: value(50) },    BEATEN],
  ['write-back', 'an old record that is held already',                       value(99),      { horizon: 99, held: value(99) },    TAKEN],
  ['write-back', 'an old record, from a sender that saw the promises',       value(99),      { held: value(50) },                 TAKEN],
  ['write',      'an old value, where an attempt is held',                   value(99),      { horizon: 99, held: attempt(50) },  BEATEN],
  ['write',      'an old value, where a plain one is held',                  value(99),      { horizon: 99, held: value(50) },    TAKEN],
  ['sync',       'an old value, where an attempt is held',                   value(99),      { horizon: 99, held: attempt(50) },  TAKEN],

  ['write',      'a hint below what the stand-in has called clean',          value(249),     { isStray: true },                   STRAY],
  ['sync',       'a tombstone below what the stand-in has called clean',     tombstone(249), { isStray: true },                   STRAY],
  ['write',      'a recent hint',                                            value(250),     { isStray: true },                   TAKEN],
])('%s: %s', (via, _, record, circumstances, refusal) => {
  expect(judge(via, record, circumstances)).toBe(refusal);
});

test.each([{ purged: 201 }, { horizon: 301 }, { noStrays: 301 }])('marks out of order are a bug: %o', (wrong) => {
  const arrival = { record: value(400), held: undefined, replacesDamage: false, isStray: false };
  const sender = { via: 'write', horizon: 200, isFormer: false };
  expect(() => refusalOf(arrival, sender, { ...MARKS, ...wrong })).toThrow(/mark/);
});
