import { Command } from 'commander';
import { isIP } from 'node:net';
import { checkUserName } from '../../protocol/users.js';
import { StoreError } from '../../runtime/errors.js';
import { table } from '../table.js';
import { parseIpOrName } from './node-settings.js';

const EXAMPLES = `
Examples:
  store certs certs 10.0.0.1 10.0.0.2 10.0.0.3   an authority, three nodes and a client
  store certs certs 10.0.0.4                     one more node under the same authority
  store certs certs 10.0.0.5 db.example.org      one that is also reached by that name
  store certs certs --client ada                 a further administrator, in certs/clients/ada
  store certs certs --renew                      new certificates for all; copy them out`;

const NEXT_STEPS = `
Give each node the folder named after it, and clients the client folder, with --certs.
Keep the authority folder off the nodes: whoever has it can join the cluster.`;

export function certsCommand(): Command {
  return new Command('certs')
    .description('make credentials for nodes and clients')
    .argument('<dir>', 'the folder to keep them in')
    .argument(
      '[node...]',
      "the nodes' IP addresses or host names; a name after an address, or after a comma, is of the same node",
    )
    .option(
      '--client <name>',
      'add an administrator whose certificate can be revoked by itself; repeatable',
      (name: string, earlier: string[] = []) => [...earlier, checkUserName(name, "A client's")],
    )
    .option('--renew', 'replace the certificates of these nodes and clients, or of all')
    .addHelpText('after', EXAMPLES)
    .action(
      async (dir: string, words: string[], { renew = false, client = [] }: { renew?: boolean; client?: string[] }) => {
        if (isIP(dir) || dir === '') {
          throw new StoreError('MALFORMED', `The folder comes first: store certs <dir> ${[dir, ...words].join(' ')}`);
        }
        const aliases = nodesIn(words);
        const nodes = [...aliases.keys()];
        const { writeCredentials } = await import('../../node/credential-folders.js');
        const reports = await writeCredentials(dir, nodes, renew, client, aliases);
        for (const line of table(reports.map(({ action, folder, remark }) => [action, folder, remark])))
          console.log(line);
        if (renew)
          console.error('\nCopy the renewed folders to where they are used. Nodes take them up by themselves.');
        else if (nodes.length > 0) console.error(NEXT_STEPS);
        else if (client.length === 0) console.error('\nNo node was named. Add nodes with: store certs <dir> <ip>…');
      },
    );
}

/** Gives each node's further host names, by its address or first name. */
function nodesIn(words: string[]): Map<string, string[]> {
  const nodes = new Map<string, string[]>();
  let node = '';
  for (const [first, ...rest] of words.map((word) => word.split(',').map(parseIpOrName))) {
    if (rest.some((host) => isIP(host))) throw new StoreError('MALFORMED', 'Put spaces between addresses, not commas.');
    const isAlias = isIP(node) !== 0 && !isIP(first!);
    if (!isAlias) node = first!;
    nodes.set(node, [...(nodes.get(node) ?? []), ...(isAlias ? [first!] : []), ...rest]);
  }
  return nodes;
}
