// The program of a worker thread. It says when it is ready, and then answers each job with its outcome. A large reply is
// first announced by its size, and sent only if the node then asks for it.
import { parentPort } from 'node:worker_threads';
import { weightOf } from '../../../protocol/resp-value.js';
import { Interpreter } from './interpreter.js';
import { receive, send } from './messages.js';
import type { ScriptJob, ScriptOutcome } from './script.js';

const ANNOUNCED_BYTES = 32 * 1024;

const port = parentPort!;
const interpreter = await Interpreter.start();
let outcome: ScriptOutcome;
port.on('message', (message: Uint8Array) => {
  const job = receive<ScriptJob | 'outcome'>(message);
  if (job === 'outcome') return send(port, outcome);
  outcome = interpreter.run(job);
  const bytes = weightOf(outcome.reply);
  send(port, bytes > ANNOUNCED_BYTES ? bytes : outcome);
});
send(port, 'ready');
