import { connect, type Socket, type TcpNetConnectOpts } from 'node:net';

/** This holds a run of chunks with its header, so that one read can take all of it. */
const READ_BYTES = 1024 * 1024;

/** All sockets share it, because each read is copied out before the next one begins. */
let landing: Buffer | undefined;

/**
 * Like `net.connect`, but a `data` event brings all that has arrived, up to a mebibyte. Node's own reads stop at 64 kB,
 * and each costs a system call, a buffer and a pass through the stream.
 */
export function connectWithLargeReads(options: TcpNetConnectOpts): Socket {
  const buffer = (landing ??= Buffer.allocUnsafeSlow(READ_BYTES));
  const callback = (length: number): boolean => {
    const bytes = Buffer.allocUnsafeSlow(length);
    buffer.copy(bytes, 0, 0, length);
    return socket.push(bytes);
  };
  const socket = connect({ ...options, onread: { buffer, callback } });
  return socket;
}
