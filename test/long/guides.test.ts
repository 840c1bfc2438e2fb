// Runs the guides' commands as they are written, on real nodes with TLS.
import { X509Certificate } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import tls from 'node:tls';
import { expect, test } from 'vitest';
import { needsNamespace, needsProgram } from '../support/needs.js';
import { sandbox, until } from '../support/sandbox.js';
import { machines, onLoopback, pullPlug } from './machines.js';

/** A guide's code blocks, each with its heading, and with the name of a file if the reader is told to save it. */
function blocksOf(guide: string) {
  const page = fs.readFileSync(path.join(import.meta.dirname, `../../docs/guides/${guide}.md`), 'utf8');
  return page.split(/^## /m).flatMap((section) =>
    [...section.matchAll(/(?:Save this as `(\S+)`:\n\n)?```(?:sh|ini)\n(.*?)```/gs)].map(([, saveAs, code]) => ({
      heading: section.split('\n')[0],
      saveAs,
      code: onLoopback(code),
    })),
  );
}

// It starts a process for every command of seven guides, which takes two minutes beside other tests.
test('a reader who follows the guides deploys and operates one cluster', { timeout: 600_000 }, async (context) => {
  needsNamespace(context);
  for (const program of ['bash', 'curl', 'redis-cli', 'tar', 'gzip']) needsProgram(context, program);
  const box = await sandbox();
  const env: Record<string, string> = machines(box);
  box.file('ringstore-1.0.0.tgz', '');
  const unit = fs.readFileSync(path.join(import.meta.dirname, '../../deploy/ringstore.service'), 'utf8');
  box.file('deploy/ringstore.service', onLoopback(unit));

  async function shell(code: string) {
    const { code: status, out, err } = await box.spawn('bash', ['-eo', 'pipefail', '-c', code], { env }).done;
    expect(status, `${code}\n${err}`).toBe(0);
    return out;
  }
  const run = (code: string) => shell(onLoopback(code));
  const stateOf = async (n: number) => JSON.parse(await run(`testclient 10.0.0.${n}:9001 state --json`));
  const read = (name: string) => fs.readFileSync(box.file(name));

  async function expectMembers(...numbers: number[]) {
    const { members } = await stateOf(1);
    expect(members.map(({ node }) => node).sort()).toEqual(numbers.map((n) => `127.0.12.${n}:9001`));
    expect(await run('testclient 10.0.0.1:9001 get --key greeting')).toBe('hello');
  }

  /** The serial number of the certificate that the first node shows. */
  function servedSerial() {
    const [ca, cert, key] = ['ca', 'cert', 'key'].map((name) => read(`ringstore-certs/client/${name}.pem`));
    return new Promise((resolve, reject) => {
      const socket = tls.connect({ host: '127.0.12.1', port: 9001, ca, cert, key }, () => {
        resolve(socket.getPeerX509Certificate()!.serialNumber);
        socket.end();
      });
      socket.on('error', reject);
    });
  }

  /** What has happened to the reader before a section, and what its commands must have achieved. */
  const sections: Record<string, { before?: () => Promise<unknown>; after?: (out: string) => unknown }> = {
    '4. Form the cluster': { after: () => expectMembers(1, 2, 3) },
    'Connect other tools': { after: (out) => expect(out).toBe('hello\nhello') },
    'Undo a delete': { after: (out) => expect(out).toBe('hello') },
    'Back up a file': { after: (out) => expect(out).toContain('report.txt') },
    'Restore it': { after: () => expect(read('restored/report.txt')).toEqual(read('report.txt')) },
    'Renew them': {
      after() {
        const { serialNumber } = new X509Certificate(read('ringstore-certs/127.0.12.1/cert.pem'));
        return until('the node shows its new certificate', async () => (await servedSerial()) === serialNumber);
      },
    },
    '2. Upgrade each node': { after: () => expectMembers(1, 2, 3) },
    'Set the zones': {
      after: async () =>
        expect((await stateOf(1)).members.map(({ zone }) => zone)).toEqual(['rack-1', 'rack-2', 'rack-3']),
    },
    'See how it is': { after: (out) => expect(out).toContain('3, of which 3 up') },
    'Add a node': { after: () => expectMembers(1, 2, 3, 4) },
    'Remove a node': { after: () => expectMembers(1, 2, 3) },
    'Remove a dead node': {
      async before() {
        await run(`ssh 10.0.0.4 systemctl start ringstore
          until testclient 10.0.0.4:9001 state; do sleep 0.2; done
          testclient 10.0.0.4:9001 join`);
        await pullPlug(box, '127.0.12.4');
      },
      after: () => expectMembers(1, 2, 3),
    },
    'Replace a disk or a machine': {
      async before() {
        await pullPlug(box, '127.0.12.2');
        fs.rmSync(box.file('machines/127.0.12.2/var/lib/ringstore'), { recursive: true });
      },
      after: async () => expect(await stateOf(2)).toMatchObject({ phase: 'member', keys: 1 }),
    },
    'Restore a whole cluster from snapshots': {
      before: () => run('echo later | testclient 10.0.0.1:9001 put - --key greeting'),
      async after() {
        await expectMembers(1, 2, 3);
        expect(String(read('machines/127.0.12.1/etc/ringstore/environment'))).toMatch(
          /^NODE_IP=127.0.12.1\nRINGSTORE_SEED=\S+\nRINGSTORE_ZONE=rack-1\n$/,
        );
      },
    },
    'Start over': {
      async after() {
        await run('ssh 10.0.0.1 systemctl start ringstore; until testclient 10.0.0.1:9001 state; do sleep 0.2; done');
        expect(await stateOf(1)).toMatchObject({ phase: 'outside', counter: -1, keys: 0, problem: null });
      },
    },
  };

  const blocks = ['deploy', 'export', 'backups', 'certificates', 'upgrade', 'zones', 'operations'].flatMap(blocksOf);
  const headings = [...new Set(blocks.map(({ heading }) => heading))];
  expect(headings).toEqual(expect.arrayContaining(Object.keys(sections)));
  for (const heading of headings) {
    await sections[heading]?.before?.();
    let out = '';
    for (const { saveAs, code } of blocks.filter((block) => block.heading === heading)) {
      if (saveAs) box.file(saveAs, code);
      else out += await shell(code);
      // What the reader exports stays set for the commands after it.
      for (const [line, name] of code.matchAll(/^export (\w+)=.*/gm))
        env[name] = await shell(`${line}; echo "$${name}"`);
    }
    await sections[heading]?.after?.(out);
  }
});
