// Threads exchange MessagePack. Left to itself, postMessage would copy the whole allocation that a Buffer is a slice
// of, and deliver it as a plain Uint8Array.
import type { MessagePort } from 'node:worker_threads';
import { Packr, RESET_BUFFER_MODE } from 'msgpackr';

const packer = new Packr({ useRecords: false });

export function send(port: Pick<MessagePort, 'postMessage'>, message: unknown): void {
  // The packer uses its one buffer again, where it would leave another behind for each large message.
  const bytes = new Uint8Array(packer.pack(message, RESET_BUFFER_MODE));
  port.postMessage(bytes, [bytes.buffer]);
}

export function receive<Message>({ buffer, byteOffset, length }: Uint8Array): Message {
  return packer.unpack(Buffer.from(buffer, byteOffset, length)) as Message;
}
