// The node answers these commands by itself. Stock clients send them when they connect.
import { quote } from '../../protocol/request.js';
import { array, bulk, failure, integer, map, nothing, OK, text } from '../../protocol/resp-reply.js';
import type { Clock } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import type { ClusterControl } from '../operations/operations.js';
import { wrongUsage, type LocalCommand, type RespCommand } from './command.js';
import { Glob } from './values/glob.js';
import { keywordOf, textOf, wrongArity } from './values/operands.js';

/** Clients choose their commands by this. The replies and error texts are those of this release. */
const REDIS_VERSION = '7.0.0';
/** The settings say in Redis's terms what the store does: no snapshots, every write synced, one database, nothing evicted, no idle timeout. */
const CONFIG = {
  save: '',
  appendonly: 'yes',
  appendfsync: 'always',
  databases: '1',
  maxmemory: '0',
  'maxmemory-policy': 'noeviction',
  timeout: '0',
};
/** First key, last key and step, as COMMAND tells them. */
const KEY_PLACES = { first: [1, 1, 1], two: [1, 2, 1], all: [1, -1, 1], pairs: [1, -1, 2], none: [0, 0, 0] };

/** `table` is every command served, these included. It is read only when a client asks. */
export function localCommands(clock: Clock, table: ReadonlyMap<string, RespCommand>): Record<string, LocalCommand> {
  return {
    PING: {
      arity: -1,
      answer([message, extra], { operations }) {
        if (extra) throw wrongArity('PING');
        operations.checkHealth();
        return message ? bulk(message) : '+PONG\r\n';
      },
    },
    ECHO: { arity: 2, answer: ([message]) => bulk(message!) },
    // set-up.ts has refused any other database than 0.
    SELECT: { arity: 2, answer: () => OK },
    TIME: {
      arity: 1,
      answer() {
        const ms = clock.wall();
        return array([Math.floor(ms / 1000), Math.floor((ms % 1000) * 1000)].map((part) => text(String(part))));
      },
    },
    INFO: { arity: -1, answer: (sections, { operations }) => text(info(operations.cluster, sections.map(keywordOf))) },
    COMMAND: commandCommand(table),
    HELLO,
    CLIENT,
    FUNCTION,
    CONFIG: CONFIG_GET,
  };
}

const HELLO: LocalCommand = {
  arity: -1,
  changesSession: true,
  answer([asked, ...options], client) {
    const version = asked ? Number(textOf(asked)) : client.version;
    if (version !== 2 && version !== 3) return failure('NOPROTO', 'unsupported protocol version. Use 2 or 3.');
    if (options.length === 2 && keywordOf(options[0]) === 'SETNAME') client.name = textOf(options[1]);
    else if (options.length > 0) throw wrongUsage('HELLO [2 | 3 [AUTH user secret] [SETNAME name]]');
    client.version = version;
    return map(version, {
      server: text('ringstore'),
      version: text(REDIS_VERSION),
      proto: integer(version),
      id: integer(client.id),
      mode: text('standalone'),
      role: text('master'),
      modules: array([]),
    });
  },
};

const CLIENT: LocalCommand = {
  arity: -2,
  answer([subcommand, ...operands], client) {
    switch (`${keywordOf(subcommand)} ${operands.length}`) {
      case 'SETNAME 1':
        client.name = textOf(operands[0]);
        return OK;
      case 'GETNAME 0':
        return client.name ? bulk(Buffer.from(client.name, 'latin1')) : nothing(client.version);
      case 'ID 0':
        return integer(client.id);
      case 'SETINFO 2':
        return OK;
      default:
        throw unknownSubcommand(subcommand, 'CLIENT SETNAME name, GETNAME, ID or SETINFO attribute value');
    }
  },
};

/** There are no functions, so none is left after a flush. Test suites send one along with FLUSHALL. */
const FUNCTION: LocalCommand = {
  arity: -2,
  answer([subcommand, mode, extra]) {
    if (keywordOf(subcommand) !== 'FLUSH' || extra) throw unknownSubcommand(subcommand, 'FUNCTION FLUSH, or EVAL');
    if (!mode || ['SYNC', 'ASYNC'].includes(keywordOf(mode))) return OK;
    return failure('ERR', 'FUNCTION FLUSH only supports SYNC|ASYNC option');
  },
};

const CONFIG_GET: LocalCommand = {
  arity: -2,
  answer([subcommand, ...patterns], { version }) {
    if (keywordOf(subcommand) !== 'GET') throw unknownSubcommand(subcommand, 'CONFIG GET pattern');
    if (patterns.length === 0 || patterns.length > 16) throw wrongArity('CONFIG|GET');
    const globs = patterns.map((pattern) => new Glob(Buffer.from(textOf(pattern).toLowerCase())));
    const settings = Object.entries(CONFIG).filter(([name]) => globs.some((glob) => glob.matches(Buffer.from(name))));
    return map(version, Object.fromEntries(settings.map(([name, value]) => [name, text(value)])));
  },
};

function commandCommand(table: ReadonlyMap<string, RespCommand>): LocalCommand {
  const describe = (name: string, command: RespCommand): string => {
    const flags = 'run' in command ? [command.writes ? '+write\r\n' : '+readonly\r\n'] : [];
    const places = KEY_PLACES['run' in command && typeof command.keys === 'string' ? command.keys : 'none'];
    return array([text(name.toLowerCase()), integer(command.arity), array(flags), ...places.map(integer), array([])]);
  };
  return {
    arity: -1,
    answer([subcommand, ...names], { version }) {
      const keyword = subcommand ? keywordOf(subcommand) : 'INFO';
      if (keyword === 'COUNT') return integer(table.size);
      if (keyword === 'DOCS') return map(version, {});
      if (keyword !== 'INFO') throw unknownSubcommand(subcommand, 'COMMAND, COMMAND COUNT, INFO or DOCS');
      const asked = names.length > 0 ? names.map(keywordOf) : [...table.keys()];
      return array(asked.map((name) => (table.has(name) ? describe(name, table.get(name)!) : nothing(version))));
    },
  };
}

function info(cluster: ClusterControl, asked: string[]): string {
  const { node, phase, settled, members, keys, health } = cluster.report();
  const up = members.filter((member) => member.up).length;
  const sections = {
    Server: {
      server_name: 'ringstore',
      redis_version: REDIS_VERSION,
      redis_mode: 'standalone',
      process_id: process.pid,
    },
    Persistence: { loading: 0 },
    Replication: { role: 'master' },
    Cluster: { cluster_enabled: 0 },
    Ringstore: {
      node,
      phase,
      serving: Number(health.serving),
      health: health.status,
      failures_tolerated: health.failuresTolerated,
      settled: Number(settled),
      members: members.length,
      members_up: up,
      keys_on_node: keys,
    },
  };
  const all = asked.length === 0 || asked.some((name) => ['ALL', 'DEFAULT', 'EVERYTHING'].includes(name));
  return Object.entries(sections)
    .filter(([title]) => all || asked.includes(title.toUpperCase()))
    .map(([title, fields]) =>
      [`# ${title}`, ...Object.entries(fields).map((field) => field.join(':')), ''].join('\r\n'),
    )
    .join('\r\n');
}

function unknownSubcommand(subcommand: Buffer | undefined, served: string): StoreError {
  return new StoreError(
    'MALFORMED',
    `unknown subcommand or wrong number of arguments for ${quote(textOf(subcommand))}. Use ${served}.`,
  );
}
