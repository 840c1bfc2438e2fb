import { readFile } from 'node:fs/promises';
import { checkUser, checkUserName, type S3Credentials, type UserDescription } from '../../protocol/users.js';
import { parseCertificates } from '../../runtime/credentials.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { listNodes } from '../../runtime/text.js';
import { table } from '../table.js';
import type { Context } from './context.js';

const USAGE =
  'Write: user add NAME --role read|write|admin [--prefix P]…, or user list, user remove NAME or user s3-key NAME';

export function user(context: Context, typed: string, name: string | undefined): Promise<void> {
  const action = typed.toLowerCase();
  const { role, prefix } = context.options;
  if (action === 'add' && name !== undefined && role) return add(context, checkUser({ name, role, prefixes: prefix }));
  if (role === undefined && prefix === undefined) {
    if (action === 'list' && name === undefined) return list(context);
    if (action === 'remove' && name !== undefined) return remove(context, checkUserName(name));
    if (action === 's3-key' && name !== undefined) return newS3Key(context, checkUserName(name));
  }
  throw new StoreError('MALFORMED', USAGE);
}

async function add(context: Context, description: UserDescription): Promise<void> {
  const body = Buffer.from(JSON.stringify(description));
  const added = await context.node.json<{ secret: string }>({ verb: 'USER-ADD', body, changes: true, patient: true });
  context.print(added.secret, added);
}

async function list(context: Context): Promise<void> {
  const users = await context.node.json<UserDescription[]>({ verb: 'USERS' });
  const lines = table(
    users.map(({ name, role, prefixes }) => [name, role, ...prefixes.map((one) => JSON.stringify(one))]),
  );
  context.print(lines.join('\n'), users);
}

async function remove(context: Context, name: string): Promise<void> {
  const unreached = await withdraw(context, { verb: 'USER-REMOVE', operands: [name] });
  context.print('', { removed: name, unreached });
}

/** Ends somebody's access, and resolves to the members that have yet to hear of it. */
async function withdraw(
  context: Context,
  request: { verb: string; operands?: string[]; body?: Buffer },
): Promise<string[]> {
  const { unreached } = await context.node.json<{ unreached: string[] }>({
    ...request,
    options: { report: true },
    changes: true,
    patient: true,
  });
  if (unreached.length > 0) {
    const risk =
      'A node that runs but is cut off allows this access until its --access-lease ends, a minute by default. Stop it to end that now.';
    context.tell(`Warning: ${listNodes(unreached)} did not confirm. ${risk}`);
  }
  return unreached;
}

async function newS3Key(context: Context, name: string): Promise<void> {
  const key = await context.node.json<S3Credentials>({
    verb: 'USER-S3-KEY',
    operands: [name],
    changes: true,
    patient: true,
  });
  context.print(`${key.accessKeyId} ${key.secretAccessKey}`, key);
}

export async function revoke(context: Context, path: string): Promise<void> {
  const text = await readFile(path, 'latin1').catch((cause: unknown) => {
    const problem = `${path} cannot be read (${codeOf(cause) ?? messageOf(cause)}).`;
    throw new StoreError('LOCAL_FILE', `${problem} Name the cert.pem of a client or a node.`, { cause });
  });
  const [certificate, ...chain] = parseCertificates(text, path);
  if (chain.some(({ ca }) => !ca)) {
    const problem = `${path} has the certificates of several holders, and none was revoked.`;
    throw new StoreError('LOCAL_FILE', `${problem} Name one cert.pem at a time.`);
  }
  // Only the certificate is sent, since the file may hold the private key too.
  const unreached = await withdraw(context, { verb: 'REVOKE', body: Buffer.from(certificate!.toString()) });
  context.print('', { revoked: path, unreached });
}
