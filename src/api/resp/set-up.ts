import { AccessError, StoreError } from '../../runtime/errors.js';
import { integerOf, invalid, keywordOf, wrongArity } from './values/operands.js';

const ONLY_DATABASE_0 = 'There is only database 0: end the URL in /0, and keep applications apart with a key prefix.';

/**
 * Remembers the set-up commands that a connection has been refused. Many clients carry on after a refusal, and would then
 * act in another database or as another user than they believe: their FLUSHDB would empty the cluster.
 */
export class SetUp {
  #lacksDatabase = false;
  #lacksLogin = false;

  /** Call it with every command before it is served. What the command asks for is lacking until it has been granted. */
  note(name: string, words: Buffer[]): void {
    // RESET is not served, and asks to log out.
    if (name === 'AUTH' || name === 'RESET' || (name === 'HELLO' && words.map(keywordOf).includes('AUTH')))
      this.#lacksLogin = true;
    if (name !== 'SELECT') return;
    this.#lacksDatabase = true;
    if (words.length !== 2) throw wrongArity(name);
    if (integerOf(words[1]) !== 0n) throw invalid(`DB index is out of range. ${ONLY_DATABASE_0}`);
    this.#lacksDatabase = false;
  }

  loggedIn(): void {
    this.#lacksLogin = false;
  }

  /** Throws unless the connection is what its client has asked for. */
  require(): void {
    if (this.#lacksLogin)
      throw new AccessError('login', 'The last login on this connection was refused. Log in, or connect again.');
    if (this.#lacksDatabase)
      throw new StoreError('NOT_ALLOWED', `The last SELECT on this connection was refused. ${ONLY_DATABASE_0}`);
  }
}
