// Runs a command in a network namespace of its own where Linux allows, so that its multicast never reaches a real
// network and its ports never clash. Elsewhere the command runs as it is, on loopback.
import { spawn, spawnSync } from 'node:child_process';

const UNSHARE = ['-rnm', 'sh', '-c', 'PATH=$PATH:/sbin:/usr/sbin; ip link set lo up multicast on && exec "$@"', 'sh'];

const [command, ...args] = process.argv.slice(2);
const isolate = !process.env.RINGSTORE_ISOLATED && spawnSync('unshare', [...UNSHARE, 'true']).status === 0;
const child = isolate
  ? spawn('unshare', [...UNSHARE, command, ...args], {
      stdio: 'inherit',
      env: { ...process.env, RINGSTORE_ISOLATED: '1' },
    })
  : spawn(command, args, { stdio: 'inherit' });

for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal));
child.on('exit', (code) => process.exit(code ?? 1));
