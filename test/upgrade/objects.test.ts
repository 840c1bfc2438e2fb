import { expect, test } from 'vitest';
import { sha256 } from '../support/data.js';
import { sandbox } from '../support/sandbox.js';
import { LAST, NEW, nodesOf, untilRaised, upgrade } from './releases.js';

test("restic's listings have sizes beside nodes of the last release, and S3 waits for the last upgrade", async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, LAST, 3, { apis: true });
  await box.form(nodes);
  const [first] = nodes;
  const [folder, s3Port] = [`http://127.0.0.1:${first.httpPort}/v1/restic/r/data/`, await box.freePort()];
  const bodies = ['small', 'large'.repeat(20_000)];
  for (const body of bodies) await fetch(folder + sha256(body), { method: 'POST', body });
  const files = bodies.map((body) => ({ name: sha256(body), size: body.length }));
  const createBucket = () => fetch(`http://127.0.0.1:${s3Port}/bucket`, { method: 'PUT' });

  await first.stop();
  first.script = NEW.store;
  await first.start('--s3-port', `${s3Port}`);
  for (const old of nodes.slice(1)) {
    await box.settled(nodes);
    const listing = await fetch(folder, { headers: { accept: 'application/vnd.x.restic.rest.v2' } });
    expect(new Set(await listing.json())).toEqual(new Set(files));
    expect(await (await createBucket()).text()).toMatch(
      new RegExp(`S3 objects need cluster level 3.*${old.accessPoint}`),
    );
    await upgrade(old);
  }
  await untilRaised(nodes);
  expect((await createBucket()).status).toBe(200);
});
