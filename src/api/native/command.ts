import { DONE, encodeBodyLine } from '../../protocol/reply.js';
import { CONSISTENCIES, type Consistency } from '../../protocol/reports.js';
import { CHUNKED, decodeWord, quote, wholeNumber } from '../../protocol/request.js';
import { isVersion } from '../../protocol/version.js';
import type { Body } from '../../replication/key-values.js';
import { StoreError } from '../../runtime/errors.js';
import type { TlsFacts } from '../../transport/network.js';
import { announced } from '../operations/bodies.js';
import type { Pipeline, Reply } from '../connection/pipeline.js';
import type { EventStream } from './event-stream.js';

/** One verb of the client protocol. Requests of one connection run side by side; their replies go out in order. */
export interface Command {
  /** The operands' names, for messages. A body's length is not among them: it follows them. */
  readonly operands?: readonly string[];
  /** Any other option is refused. */
  readonly options?: readonly string[];
  /** Set if the request has a body, to its greatest length. */
  readonly bodyBytes?: number;
  /** Set if the body is held in memory whatever its size. One that is not inline holds the next request back. */
  readonly holdsBody?: true;
  /** Set if the length may be `chunked`. The command then bounds the body itself. */
  readonly takesChunks?: true;
  /** Set if the reply is short, or a value that `OrderedKeys` has read. A connection runs only a few other commands at once. */
  readonly onKey?: true;
  /** What it throws becomes the reply. `pipeline` stands for the connection. */
  run(request: NativeRequest, pipeline: Pipeline, session: { readonly events: EventStream }): Reply | Promise<Reply>;
}

/** The keys are the verbs, in upper case. */
export type Commands = Readonly<Record<string, Command>>;

const NO_BODY = Buffer.alloc(0);
const CLUSTER = 'cluster=';

/** A request that fits its command's operands and options. Each accessor throws MALFORMED for a bad value. */
export class NativeRequest {
  /** The body's length, or Infinity if it comes in chunks. */
  readonly length: number = 0;
  /**
   * A Buffer if it came inline. Otherwise the client is told to send it when it is first read, so a request can be
   * refused or redirected before its body travels. It yields exactly `length` bytes, or throws.
   */
  body: Body = NO_BODY;
  /** The token of the cluster that the request is meant for. Every verb takes it. */
  readonly cluster: string | undefined;
  readonly #firstOption: number;

  constructor(
    private readonly words: readonly string[],
    command: Command,
    /** The certificates of the request's connection. */
    readonly tls?: TlsFacts,
  ) {
    const { operands, options, bodyBytes } = command;
    this.#firstOption = 1 + (operands?.length ?? 0) + (bodyBytes === undefined ? 0 : 1);
    if (words.length < this.#firstOption) throw misuse('Something is missing', words, command);
    for (let at = this.#firstOption; at < words.length; at++) {
      const word = words[at]!;
      if (bodyBytes !== undefined && (word === 'inline=1' || word === 'inline=0')) continue;
      if (word.startsWith(CLUSTER)) this.cluster = word.slice(CLUSTER.length);
      else if (!options?.includes(word.slice(0, Math.max(0, word.indexOf('='))))) {
        throw misuse(`${quote(word)} is not an option here`, words, command);
      }
    }
    if (bodyBytes === undefined) return;
    const length = words[this.#firstOption - 1]!;
    if (command.takesChunks && length.toLowerCase() === CHUNKED) {
      this.length = Infinity;
      return;
    }
    this.length = wholeNumber(length);
    if (Number.isNaN(this.length)) throw misuse(`${quote(length)} is not a length in bytes`, words, command);
    if (this.length > bodyBytes) {
      throw new StoreError('TOO_LARGE', `The body may have ${bodyBytes} bytes at most. Split it into smaller ones.`);
    }
  }

  /** Returns the decoded operand. The first one has index 0. */
  operand(index: number): Buffer {
    return decodeWord(this.words[index + 1]!);
  }

  option(name: string): Buffer | undefined {
    const value = this.#raw(name);
    return value === undefined ? undefined : decodeWord(value);
  }

  flag(name: string): boolean {
    const value = this.#raw(name) ?? '0';
    if (value !== '0' && value !== '1') throw badOption(name, value, '0 or 1');
    return value === '1';
  }

  /** Reads an option that is a whole number, 0 or more. */
  number(name: string): number | undefined {
    const value = this.#raw(name);
    if (value === undefined) return undefined;
    const number = wholeNumber(value);
    if (!Number.isSafeInteger(number)) throw badOption(name, value, 'a whole number');
    return number;
  }

  consistency(): Consistency | undefined {
    const value = this.#raw('consistency');
    if (value === undefined) return undefined;
    const level = CONSISTENCIES.find((known) => known === value.toLowerCase());
    if (!level) throw badOption('consistency', value, 'one, quorum or all');
    return level;
  }

  /** Reads `if=`. A second one is refused, because only one of the two would be checked. */
  condition(): { ifAbsent: true } | { ifVersion: string } | undefined {
    const value = this.#raw('if');
    if (value === undefined) return undefined;
    if (this.words.slice(this.#firstOption).filter((word) => word.startsWith('if=')).length > 1) {
      throw new StoreError('MALFORMED', 'A request may have only one if=.');
    }
    if (value.toLowerCase() === 'absent') return { ifAbsent: true };
    if (!isVersion(value)) throw badOption('if', value, 'absent or a version');
    return { ifVersion: value };
  }

  #raw(name: string): string | undefined {
    for (let at = this.words.length - 1; at >= this.#firstOption; at--) {
      const word = this.words[at]!;
      if (word[name.length] === '=' && word.startsWith(name)) return word.slice(name.length + 1);
    }
    return undefined;
  }
}

export const doneReply: Reply = DONE;

export function bytesReply(bytes: Buffer): Reply {
  return [encodeBodyLine(bytes.length), bytes];
}

export function jsonReply(value: unknown): Reply {
  return bytesReply(Buffer.from(JSON.stringify(value)));
}

/** `pieces` is read when the reply's turn comes, as fast as the client takes it, and never if the client has gone. */
export function streamReply(size: number, pieces: AsyncIterable<Buffer>): Reply {
  return announced(encodeBodyLine(size), size, pieces);
}

function misuse(
  fault: string,
  words: readonly string[],
  { operands = [], options = [], bodyBytes }: Command,
): StoreError {
  const usage = [
    words[0]!.toUpperCase(),
    ...operands.map((name) => `<${name}>`),
    ...(bodyBytes === undefined ? [] : ['<length>', '[inline=1]']),
    ...options.map((name) => `[${name}=…]`),
  ];
  return new StoreError('MALFORMED', `${fault}. Write ${usage.join(' ')}, with a space in an operand as %20.`);
}

function badOption(name: string, value: string, wanted: string): StoreError {
  return new StoreError('MALFORMED', `${name} must be ${wanted}, not ${quote(value)}.`);
}
