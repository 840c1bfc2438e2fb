import { expect, test } from 'vitest';
import { repeatedMember } from '../../src/protocol/repeated-member.js';

test.each([
  ['{"a":[{"b":1}],"b":2,"a" : 3}', 'a'],
  ['[{"a":{"b":1,"\\u0062":2}}]', 'b'],
  ['{"a":"\\\\","a":""}', 'a'],
  ['[{"a":1},{"a":{"a":"a"}}]', undefined],
  [JSON.stringify({ a: '","a":{\\', '}': '\\"a":' }), undefined],
])('%s repeats %s', (json, name) => expect(repeatedMember(json)).toBe(name));
