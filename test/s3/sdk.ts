import fs from 'node:fs';
import https from 'node:https';
import path from 'node:path';
import { S3 } from '@aws-sdk/client-s3';

// The user's own settings must not reach the tests.
for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) delete process.env[name];
Object.assign(process.env, {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
});

export const ANY_KEY = { accessKeyId: 'any', secretAccessKey: 'any' };
export const MiB = 1024 * 1024;
export const ODD_KEYS = [
  ...['a b', 'a+b', '100%', '%2F', 'a//b', '/lead', 'trail/', ' edge ', '007', 'q?x=1&y#z', `<&>"'`, '~!*()$,;:@='],
  ...['line\r\nend', 'tab\t', 'Ünï/日本語/😀', 'back\\slash'],
];

export const authorityOf = (node) => node.plan.clientCerts && path.join(node.plan.clientCerts, 'ca.pem');
export const endpointOf = (node) => `${authorityOf(node) ? 'https' : 'http'}://127.0.0.1:${node.s3Port}`;

/** It makes each request once, so that no failure is hidden. */
export function sdk(box, node, options = {}) {
  const authority = authorityOf(node);
  const client = new S3({
    endpoint: endpointOf(node),
    region: 'anywhere',
    forcePathStyle: true,
    credentials: { ...ANY_KEY },
    maxAttempts: 1,
    logger: { debug() {}, info() {}, warn() {}, error() {} },
    requestHandler: authority && { httpsAgent: new https.Agent({ keepAlive: true, ca: fs.readFileSync(authority) }) },
    ...options,
  });
  box.beforeDiscard(() => client.destroy());
  return client;
}

/** `ok`, or the status and S3's code. */
export const outcome = (call) =>
  call.then(
    (answer) => (answer.Body?.resume?.(), 'ok'),
    (error) => `${error.$metadata?.httpStatusCode} ${error.Code ?? error.name}`,
  );

export const bytesOf = async (call) => Buffer.from(await (await call).Body.transformToByteArray());

export async function addS3User(box, node, name, role, prefixes = []) {
  const limits = prefixes.flatMap((prefix) => ['--prefix', prefix]);
  const secret = await box.must(node, 'user', 'add', name, '--role', role, ...limits);
  // Without a certificate, the first user has to ask for its own key.
  const env = { RINGSTORE_PASSWORD: authorityOf(node) ? undefined : secret };
  const { out } = await box.spawnTestclient(node, ['user', 's3-key', name], { env }).done;
  const [accessKeyId, secretAccessKey] = out.split(' ');
  return { accessKeyId, secretAccessKey };
}
