// A Redis client that hides nothing: it keeps each reply's kind, so that two servers can be compared to the byte.
import { once } from 'node:events';
import net from 'node:net';
import { onTestFinished } from 'vitest';

/**
 * A reply is its line, such as `+OK` or `:1`, or `$` and the bytes of a bulk string. An aggregate is an array of its
 * mark and its items. Every string has one character a byte.
 */
function parse(text, at) {
  const end = text.indexOf('\r\n', at);
  if (end < 0) return undefined;
  const [line, mark, count] = [text.slice(at, end), text[at], Number(text.slice(at + 1, end))];
  at = end + 2;
  if (!'$*%~'.includes(mark) || count < 0) return { reply: count < 0 && mark === '$' ? 'nil' : line, at };
  if (mark === '$')
    return text.length < at + count + 2 ? undefined : { reply: `$${text.substr(at, count)}`, at: at + count + 2 };
  const reply = [mark];
  while (reply.length <= (mark === '%' ? 2 * count : count)) {
    const item = parse(text, at);
    if (!item) return undefined;
    reply.push(item.reply);
    at = item.at;
  }
  return { reply, at };
}

/** Resolves to a function that pipelines commands and resolves to their replies. A command is words, or a line of them. */
export async function rawRedis(port) {
  const socket = net.connect({ port, host: '127.0.0.1', noDelay: true });
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  const waiting = [];
  let text = '';
  socket.setEncoding('latin1').on('data', (piece) => {
    text += piece;
    for (let next; (next = parse(text, 0)); text = text.slice(next.at)) waiting.shift()(next.reply);
  });
  socket.on('error', () => {}).on('close', () => waiting.splice(0).forEach((resolve) => resolve('closed')));
  return (...commands) => {
    const lists = commands.map((command) => (typeof command === 'string' ? command.split(' ') : command.map(String)));
    const encoded = lists.map(
      (words) => `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join('')}`,
    );
    socket.write(encoded.join(''), 'latin1');
    return Promise.all(commands.map(() => new Promise((resolve) => waiting.push(resolve))));
  };
}
