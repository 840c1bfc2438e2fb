// The commands that take a whole value from one key to another, with its expiry.
import { integerOf, invalid, keywordOf, syntaxError } from './operands.js';
import { OK, type JointCommand } from './value-command.js';

function renaming(replaces: boolean): JointCommand {
  const [done, left] = replaces ? [OK, OK] : [1, 0];
  return {
    arity: 3,
    writes: true,
    keys: 'two',
    join([source, target], valueOf) {
      const value = valueOf(source!);
      if (!value) throw invalid('no such key');
      if (source!.equals(target!) || (!replaces && valueOf(target!))) return { reply: left };
      return {
        reply: done,
        writes: [
          [source!, null],
          [target!, value],
        ],
      };
    },
  };
}

const COPY: JointCommand = {
  arity: -3,
  writes: true,
  target: 1,
  keys: 'two',
  join([source, target, ...options], valueOf) {
    let replaces = false;
    for (let at = 0; at < options.length; at++) {
      const option = keywordOf(options[at]);
      if (option === 'REPLACE') replaces = true;
      else if (option !== 'DB' || ++at === options.length) throw syntaxError();
      else if (integerOf(options[at]) !== 0n) throw invalid('DB index is out of range');
    }
    if (source!.equals(target!)) throw invalid('source and destination objects are the same');
    const value = valueOf(source!);
    return value && (replaces || !valueOf(target!)) ? { reply: 1, writes: [[target!, value]] } : { reply: 0 };
  },
};

export const MOVE_COMMANDS = { RENAME: renaming(true), RENAMENX: renaming(false), COPY };
