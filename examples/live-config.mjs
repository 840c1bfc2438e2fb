// Live configuration: keeps all keys under config/ in memory, and prints them whenever one changes.
//
//   node examples/live-config.mjs 9001,9002,9003
//   echo on | npx testclient 9001 put - --key config/dark-mode
import { connect } from 'ringstore';

const PREFIX = 'config/';
const store = await connect((process.argv[2] ?? '9001').split(','));

/** @type {Map<string, string>} */
const config = new Map();
let isComplete = false;

// If its node dies, the watch goes on at another and delivers what it has missed.
for await (const event of store.watch(PREFIX, { prefix: true })) {
  if (event.type === 'synced') isComplete = true;
  else if (event.type === 'delete') config.delete(event.key.slice(PREFIX.length));
  else config.set(event.key.slice(PREFIX.length), String(event.value ?? (await store.get(event.key)) ?? '').trim());
  if (isComplete) console.log(JSON.stringify(Object.fromEntries(config)));
}
