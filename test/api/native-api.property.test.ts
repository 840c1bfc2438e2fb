import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LIMITS } from '../../src/runtime/limits.js';
import { fuzz } from '../fuzz.js';
import { put, scriptedApi } from './scripted-api.js';

test('a pipeline answers as a Map would, whichever operation finishes first', async () => {
  const steps = fc.array(
    fc.tuple(fc.constantFrom('inline', 'asked', 'GET', 'GET', 'DELETE'), fc.constantFrom('a', 'b')),
    { maxLength: 30, size: 'max' },
  );
  const property = fc.asyncProperty(steps, fc.infiniteStream(fc.nat(20)), async (script, delays) => {
    const { memory, connect } = scriptedApi();
    memory.before = async () => {
      for (let turns = delays.next().value; turns > 0; turns--) await null;
    };
    const model = new Map();
    let [input, expected] = ['', ''];
    for (const [at, [verb, key]] of script.entries()) {
      const [old, value] = [model.get(key), `<${at}>`];
      input += { inline: put(key, value), asked: `PUT ${key} ${value.length}\n${value}` }[verb] ?? `${verb} ${key}\n`;
      if (verb === 'inline' || verb === 'asked') model.set(key, value);
      if (verb === 'DELETE') model.delete(key);
      const found = old && (verb === 'GET' ? `200 ${old.length}\r\n${old}` : '200\r\n');
      expected += { inline: 'STORED', asked: '200\r\nSTORED' }[verb] ?? found ?? '404 NOT_FOUND No such key.\r\n';
    }
    expect((await connect().send(input)).replace(/200 0 \w+\r\n/g, 'STORED')).toBe(expected);
    expect(new Map([...memory.records].map(([key, { bytes }]) => [key, String(bytes)]))).toEqual(model);
  });
  await fc.assert(property, fuzz());
});

test('any input gets replies or refusals, ends, and gives back what it took', async () => {
  const word = fc.oneof(
    fc.constantFrom(
      'PUT ',
      'GET ',
      'LIST ',
      'INCR ',
      'if=absent',
      'EVICT ',
      'PEER ',
      'k ',
      '0 ',
      '3 ',
      '9999999 ',
      'inline=1',
      'from=2',
      '%',
      '=',
      '\n',
      '\n',
      '\r\n',
      ' ',
    ),
    fc.string({ unit: 'binary', maxLength: 3 }),
  );
  const property = fc.asyncProperty(
    fc.array(
      fc.array(word).map((words) => words.join('')),
      { minLength: 1 },
    ),
    async (pieces) => {
      const { admission, connect } = scriptedApi();
      const client = connect();
      let said = await client.send('PING\n');
      for (const piece of pieces) said += await client.send(piece);
      if (!client.closed) client.end();
      said += await client.send();
      expect(said).not.toMatch(/^5\d\d /m);
      expect(client.closed).toBe('ended');
      let places = 0;
      while (admission.enter(0)) places++;
      expect(places).toBe(LIMITS.requestsInFlight);
    },
  );
  await fc.assert(property, fuzz());
});
