import { formatAccessPoint, type Address } from '../../protocol/access-point.js';
import {
  encodeLanMessage,
  MESSAGES,
  parseLanMessage,
  type Channel,
  type FieldOrder,
  type LanMessage,
  type MessageType,
  type Received,
} from '../../protocol/lan-message.js';
import { Changes } from '../../runtime/changes.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { messageOf } from '../../runtime/errors.js';
import type { Logger } from '../../runtime/logger.js';
import type { Random } from '../../runtime/random.js';
import type { Group, Network } from '../../transport/network.js';
import { Pacer } from './pacer.js';

/** Answers wait a random part of this, so that they do not all arrive at once. */
export const LONGEST_RANDOM_WAIT_MS = 400;
/** Between two chunks: about 10 MB/s, which a receiver with room for three and 5 ms of work for each keeps up with. */
export const CHUNK_QUIET_MS = 6;
const HEADER_QUIET_MS = 1;
/** Any buffer takes a burst of a few dozen headers, so a busy machine need not wait for a timer before each. */
const HEADER_CATCH_UP_MS = 32;

interface Pacing {
  quietMs?: number;
  order?: FieldOrder;
  /** Asked at the last moment. */
  wanted?: () => boolean;
}

type Handler<Type extends MessageType> = (message: Received<Type>, senderIp: string) => void | Promise<void>;

/** The three multicast channels. A message goes out on its proper one, and is acted on whichever it came by. */
export class Channels {
  readonly #handlers = new Map<MessageType, Handler<MessageType>[]>();
  readonly #groups = new Map<Channel, Group>();
  readonly #pacers: Record<Channel, Pacer>;
  readonly #heard = new Changes();

  constructor(
    readonly self: number,
    /** The field order of what this peer says unasked. */
    private readonly order: FieldOrder,
    private readonly clock: Clock,
    private readonly random: Random,
    private readonly logger: Logger,
  ) {
    this.#pacers = {
      control: new Pacer(clock, HEADER_CATCH_UP_MS),
      backup: new Pacer(clock),
      restore: new Pacer(clock),
    };
  }

  async open(network: Network, addresses: Record<Channel, Address>): Promise<void> {
    // Channels that share an address share a socket, or each message would be heard twice.
    const joined = new Map<string, Group>();
    for (const [channel, address] of Object.entries(addresses)) {
      const name = formatAccessPoint(address);
      const group = joined.get(name) ?? (await network.joinGroup(address, (bytes, ip) => this.#receive(bytes, ip)));
      joined.set(name, group);
      this.#groups.set(channel as Channel, group);
    }
  }

  async close(): Promise<void> {
    const groups = new Set(this.#groups.values());
    this.#groups.clear();
    await Promise.all([...groups].map((group) => group.close()));
  }

  /** Handlers of one type start in the order in which they were added. */
  on<Type extends MessageType>(type: Type, handler: Handler<Type>): void {
    this.#handlers.set(type, [...(this.#handlers.get(type) ?? []), handler as unknown as Handler<MessageType>]);
  }

  /** An answer passes the order that it was asked in. */
  send(message: LanMessage, order = this.order): void {
    this.#groups.get(MESSAGES[message.type].channel)?.send(encodeLanMessage(message, { sender: this.self, order }));
  }

  /** For whatever comes in numbers. Callers bound how many they have waiting. Resolves to whether it was sent. */
  sendPaced(message: LanMessage, { quietMs = HEADER_QUIET_MS, order, wanted }: Pacing = {}): Promise<boolean> {
    const pacer = this.#pacers[MESSAGES[message.type].channel];
    return pacer.inTurn(quietMs, wanted ?? (() => true), () => this.send(message, order));
  }

  /** Resolves to true once a message has made `holds` true, or to false after `timeoutMs`. */
  until(timeoutMs: number, holds: () => boolean): Promise<boolean> {
    return this.#heard.until(this.clock, timeoutMs, holds);
  }

  randomWait(): Promise<void> {
    return sleep(this.clock, this.random.float() * LONGEST_RANDOM_WAIT_MS);
  }

  #receive(datagram: Buffer, senderIp: string): void {
    const message = parseLanMessage(datagram);
    if (!message) this.logger.debug({ from: senderIp, bytes: datagram.length }, 'dropped a datagram');
    if (!message || message.sender === this.self) return;
    for (const handler of this.#handlers.get(message.type) ?? []) void this.#handle(handler, message, senderIp);
    this.#heard.announce();
  }

  async #handle(handler: Handler<MessageType>, message: Received, senderIp: string): Promise<void> {
    try {
      await handler(message, senderIp);
    } catch (error) {
      if (this.#groups.size === 0) return;
      const { type, sender, fileId } = message;
      this.logger.warn({ type, sender, fileId, problem: messageOf(error) }, 'could not act on a message');
    }
  }
}
