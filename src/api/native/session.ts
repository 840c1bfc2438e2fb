import { LineReader, TOO_LONG } from '../../protocol/line-reader.js';
import { DONE, encodeRefusal, OTHER_CLUSTER, parseReplyLine } from '../../protocol/reply.js';
import { decodeWord, inlineLength, wordsOf } from '../../protocol/request.js';
import type { Clock } from '../../runtime/clock.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Reply } from '../connection/pipeline.js';
import { Session, type SessionParts, type StepOutcome } from '../connection/session.js';
import type { Caller } from '../operations/caller.js';
import { notLoggedIn } from '../operations/grant.js';
import { loginEnded, watchEnded } from '../operations/watching.js';
import { NativeRequest, type Command } from './command.js';
import { EventStream } from './event-stream.js';
import { RequestBody } from './request-body.js';

interface Verb {
  readonly operation: string;
  readonly command: Command;
}

export interface Vocabulary {
  readonly verbs: ReadonlyMap<string, Verb>;
  refuse(verb: string): StoreError;
  readonly isOtherCluster: ((token: string) => boolean) | undefined;
}

/** A request whose line has been read, and which waits for admission or for its inline body. */
interface Pending {
  readonly verb: Verb;
  readonly request: NativeRequest;
  readonly inline: boolean;
  admitted: boolean;
}

/** How far an upload is read ahead of the disk. Less makes the socket stop and start more often. */
const READ_AHEAD_BYTES = 256 * 1024;

/** One client's connection to the store port. */
export class NativeSession extends Session {
  readonly #input = new LineReader();
  #pending: Pending | undefined;
  #upload: RequestBody | undefined;
  /** Whether the upload's keys are in its body, so that no later request can be ordered after it before it has ended. */
  #uploadIsHeld = false;
  /** Bytes still to come of a body that was refused. */
  #unwanted = 0;
  readonly #caller: Caller | undefined;
  readonly #clock: Clock;
  #events: EventStream | undefined;

  constructor(
    parts: SessionParts & { login?: Caller },
    private readonly vocabulary: () => Vocabulary,
  ) {
    super(parts, { api: 'native', refusal: encodeRefusal });
    this.#caller = parts.login;
    this.#clock = parts.clock;
  }

  get events(): EventStream {
    return (this.#events ??= new EventStream(this.pipeline, this.#clock, this.#caller));
  }

  dismissed(): void {
    this.#events?.close(this.closing!);
  }

  overrun(error: StoreError): void {
    this.finish(error);
  }

  /** The last line tells the client that whatever it has sent meanwhile did not run. */
  hangUp(reason: StoreError): void {
    this.#unwanted = 0;
    this.finish(reason);
  }

  protected take(bytes: Buffer): void {
    this.#input.push(bytes);
    this.#upload?.wake();
  }

  protected isMidRequest(): boolean {
    return this.#input.length > 0 || this.#unwanted > 0 || this.#pending !== undefined || this.#upload !== undefined;
  }

  protected hasEnoughInput(): boolean {
    return this.#input.length > (this.#upload ? READ_AHEAD_BYTES : 0);
  }

  protected brokenOff(): StoreError {
    return new StoreError('MALFORMED', 'The connection ended in the middle of a request, so nothing was stored.');
  }

  protected abandon(error: StoreError | undefined): void {
    this.events.close(this.#caller?.isStranger ? loginEnded() : watchEnded());
    if (error && this.#upload) this.#upload.fail(error);
    else if (error && this.#unwanted === 0) this.pipeline.say(encodeRefusal(error));
  }

  protected step(): StepOutcome {
    if (this.#upload) {
      if (!this.#upload.complete) return this.#upload.starved ? 'input' : 'held';
      this.uploadTimeout.reset();
      if (this.#uploadIsHeld) return 'held';
      this.#upload = undefined;
    }
    while (this.#unwanted > 0) {
      if (this.#input.length === 0) return 'input';
      this.#unwanted -= this.#input.some(this.#unwanted).length;
    }
    if (!this.#pending) {
      if (this.#input.length === 0) return 'input';
      if (!this.pipeline.hasRoom()) return 'held';
      const line = this.#input.line(LIMITS.requestLineBytes);
      if (line === undefined) return 'input';
      this.uploadTimeout.reset();
      if (line === TOO_LONG) this.finish(lineTooLong());
      else this.#interpret(wordsOf(line));
      return 'next';
    }
    const { verb, request, inline } = this.#pending;
    const isHeld = verb.command.holdsBody || request.length <= LIMITS.inlineBodyBytes;
    this.#pending.admitted ||= this.pipeline.admit(isHeld ? request.length : 0);
    if (!this.#pending.admitted) return 'held';
    if (inline) {
      const body = this.#input.exactly(request.length);
      if (!body) return 'input';
      request.body = body;
      this.uploadTimeout.reset();
    }
    this.#pending = undefined;
    if (!verb.command.onKey) this.pipeline.budget.expectBulky();
    const invitesBody = !inline && verb.command.bodyBytes !== undefined;
    if (invitesBody && !this.pipeline.obstacleTo(verb.operation)) this.#startUpload(verb, request);
    else this.pipeline.answer(verb.operation, () => verb.command.run(request, this.pipeline, this));
    return 'next';
  }

  #interpret(words: string[]): void {
    if (words.length === 0) return;
    const vocabulary = this.vocabulary();
    const name = vocabulary.verbs.has(words[0]!) ? words[0]! : words[0]!.toUpperCase();
    // A PING skips admission, because clients use it to tell a busy node from a frozen one.
    if (name === 'PING' && words.length === 1)
      return this.pipeline.say(this.closing ? encodeRefusal(this.closing) : DONE);
    // A web page can make a browser post to any port, and the lines of its body must not be taken for requests.
    if (words[2]?.startsWith('HTTP/')) {
      return this.finish(
        new StoreError('MALFORMED', 'This port does not speak HTTP. Start the node with --http-port.'),
      );
    }
    if (name === 'AUTH' && this.#caller) return this.#authenticate(words.slice(1));
    const inline = inlineLength(words);
    try {
      // Every operation would refuse a stranger too, but only after its request had taken a place and a body.
      if (this.#caller?.isStranger) throw notLoggedIn();
      const verb = vocabulary.verbs.get(name);
      if (!verb) throw vocabulary.refuse(words[0]!);
      const request = new NativeRequest(words, verb.command, this.#caller?.tls);
      if (inline !== undefined && inline !== request.length)
        throw new StoreError('MALFORMED', 'inline=1 needs a length.');
      if (inline !== undefined && inline > LIMITS.inlineBodyBytes) throw inlineTooLarge();
      if (request.cluster !== undefined && vocabulary.isOtherCluster?.(request.cluster)) throw otherCluster();
      this.#pending = { verb, request, inline: inline !== undefined, admitted: false };
    } catch (thrown) {
      const error = toStoreError(thrown, 'MALFORMED');
      if (Number.isNaN(inline)) return this.finish(error);
      this.pipeline.say(encodeRefusal(error));
      this.#unwanted = inline ?? 0;
    }
  }

  /** A failure ends the connection, so that the requests behind it do not run with the rights that it had before. */
  #authenticate(operands: string[]): void {
    // The usual message for a bad word would quote the secret.
    if (operands.length < 1 || operands.length > 2 || operands.some((word) => /%(?![0-9a-f]{2})/i.test(word))) {
      return this.finish(new StoreError('MALFORMED', 'Write AUTH <user> <secret>.'));
    }
    this.#events?.endAll(loginEnded());
    const secret = decodeWord(operands.at(-1)!);
    const name = operands.length === 2 ? decodeWord(operands[0]!).toString('latin1') : undefined;
    const failure = this.#caller!.deferLogIn(name, secret) ? undefined : this.logIn(name, secret);
    this.pipeline.say(failure?.then(encodeRefusal) ?? DONE);
    if (failure) this.finish();
  }

  #startUpload({ operation, command }: Verb, request: NativeRequest): void {
    const upload = new RequestBody(request.length, this.#input, this.admission, this.read);
    request.body = this.#upload = upload;
    this.#uploadIsHeld = command.holdsBody ?? false;
    this.pipeline.say(upload.invitation);
    this.pipeline.answer(operation, async () => {
      let reply: Reply | undefined;
      try {
        // Reading the body calls `read`, which must have returned by then.
        await Promise.resolve();
        return (reply = await command.run(request, this.pipeline, this));
      } finally {
        const declined = typeof reply === 'string' ? parseReplyLine(reply.trimEnd())?.kind !== 'done' : !reply;
        const unsent = upload.conclude(!declined);
        if (this.#upload === upload) {
          this.#upload = undefined;
          // After a refused chunk there is no telling where the next request begins.
          if (unsent === Infinity) this.finish();
          else this.#unwanted = unsent;
          this.uploadTimeout.reset();
          this.read();
        }
      }
    });
  }
}

function otherCluster(): StoreError {
  const reason =
    'this node is not in the cluster that the client has connected to. Run "state" here, or connect again.';
  return new StoreError('NOT_MEMBER', `${OTHER_CLUSTER} ${reason}`);
}

function lineTooLong(): StoreError {
  return new StoreError(
    'TOO_LARGE',
    `A request line may have ${LIMITS.requestLineBytes} bytes at most, and ends in CRLF.`,
  );
}

function inlineTooLarge(): StoreError {
  const limit = LIMITS.inlineBodyBytes;
  return new StoreError(
    'TOO_LARGE',
    `An inline body may have ${limit} bytes at most. Leave out inline=1 and wait for 200.`,
  );
}
