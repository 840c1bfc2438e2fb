import { EventEmitter } from 'node:events';

/** A simulated connection in the shape of Node's socket, which is what the client library dials. */
export class ClientSocket extends EventEmitter {
  writableNeedDrain = false;
  #corked;

  constructor(readonly connection) {
    super();
    connection.attach({
      connect: () => this.emit('connect'),
      data: (bytes) => this.emit('data', bytes),
      drain: () => {
        this.writableNeedDrain = false;
        this.emit('drain');
      },
      end: () => this.emit('end'),
      close: (error) => {
        if (error) this.emit('error', error);
        this.emit('close');
      },
    });
  }

  get remoteAddress() {
    return this.connection.remoteIp;
  }

  write(bytes) {
    const part = typeof bytes === 'string' ? Buffer.from(bytes) : bytes;
    if (this.#corked) this.#corked.push(part);
    else this.#send([part]);
  }

  cork() {
    this.#corked = [];
  }

  uncork() {
    this.#send(this.#corked);
    this.#corked = undefined;
  }

  pause() {
    this.connection.pause();
  }

  resume() {
    this.connection.resume();
  }

  destroy() {
    this.connection.destroy();
  }

  #send(parts) {
    if (!this.connection.write(...parts)) this.writableNeedDrain = true;
  }
}
