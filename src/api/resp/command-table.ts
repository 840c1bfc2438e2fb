import type { Clock } from '../../runtime/clock.js';
import type { RespCommand } from './command.js';
import { keyspaceCommands } from './keyspace-commands.js';
import { localCommands } from './local-commands.js';
import { SCAN } from './scan.js';
import { scriptCommands } from './scripts/commands.js';
import { FallbackGuard } from './scripts/fallback-guard.js';
import { unserved } from './unserved.js';
import { valueCommands } from './value-commands.js';
import { fitsArity, wrongArity } from './values/operands.js';

export interface CommandTableParts {
  readonly clock: Clock;
  /** Whether anyone on the network may be calling. */
  readonly insecure: boolean;
}

/** The commands that the port serves, apart from those that steer a transaction. */
export class CommandTable {
  readonly #commands = new Map<string, RespCommand>();

  constructor({ clock, insecure }: CommandTableParts) {
    const guard = new FallbackGuard();
    const commands = {
      ...valueCommands(clock, guard),
      ...keyspaceCommands(insecure),
      SCAN,
      ...scriptCommands(clock, guard),
      ...localCommands(clock, this.#commands),
    };
    for (const [name, command] of Object.entries(commands)) this.#commands.set(name, command);
  }

  /** `name` is the first of the words, in upper case. */
  find(name: string, words: Buffer[]): RespCommand {
    const command = this.#commands.get(name);
    if (!command) throw unserved(words);
    if (!fitsArity(command, words.length)) throw wrongArity(name);
    return command;
  }
}
