// `restic init` is three requests: create, a key file and the config. A key file from a second init holds another master
// key, and restic takes the first that its password opens. So only one init may get as far as its key file.
import type { Body, KeyValues } from '../../replication/key-values.js';
import { withPeeked } from '../../replication/peek-body.js';
import { codeOf, StoreError } from '../../runtime/errors.js';

/** An init takes seconds. One that was cut off holds up the next for this long. */
const CLAIM_MINUTES = 10;
const CONFIG_BYTES = 16 * 1024;
const [CLAIM, CONFIG, KEY_FILES, LOCKS] = ['init', 'config', 'keys/', 'locks/'];
const EXISTS = 'The repository exists already. Use it as it is, or choose another name.';

export async function beginInit(keys: KeyValues, repository: Buffer): Promise<void> {
  const claim = keyIn(repository, CLAIM);
  await keys.put(claim, Buffer.alloc(0), { ifAbsent: true, ttlMs: CLAIM_MINUTES * 60_000 }).catch((error: unknown) => {
    if (codeOf(error) !== 'CONFLICT') throw error;
    throw refusal(
      `Another init of this repository has begun. If it was cut off, try again in ${CLAIM_MINUTES} minutes.`,
    );
  });
  try {
    // An init that finishes stores its config before it gives up its claim, so the claim or the config stops this one.
    if (await keys.get(keyIn(repository, CONFIG))) throw refusal(EXISTS);
    if ((await firstIn(keys, repository, KEY_FILES)).length > 0)
      throw refusal('The repository has a key file but no config. Delete its keys, or choose another name.');
  } catch (error) {
    await giveUpClaim(keys, repository);
    throw error;
  }
}

/** Stops an init that has outlasted its claim. `restic key add` and `key passwd` differ from it in holding a lock. */
export async function checkNewKeyFile(keys: KeyValues, repository: Buffer, key: Buffer): Promise<void> {
  const hasOthers = (await firstIn(keys, repository, KEY_FILES)).some((other) => !other.equals(key));
  if (hasOthers && (await firstIn(keys, repository, LOCKS)).length === 0) throw refusal(EXISTS);
}

/** A new config would make all that the repository holds unreadable, so it never replaces one. */
export async function finishInit(keys: KeyValues, repository: Buffer, body: Body): Promise<void> {
  const key = keyIn(repository, CONFIG);
  const config = await withPeeked(body, CONFIG_BYTES, (content) => {
    if (Buffer.isBuffer(content)) return Promise.resolve(content);
    throw new StoreError('TOO_LARGE', `A config has at most ${CONFIG_BYTES} bytes.`);
  });
  await keys.put(key, config, { ifAbsent: true }).catch(async (error: unknown) => {
    if (codeOf(error) !== 'CONFLICT') throw error;
    // restic repeats an upload whose answer it did not get.
    if (!(await keys.get(key))?.bytes?.equals(config)) throw refusal(EXISTS);
  });
  await giveUpClaim(keys, repository);
}

/** If this fails, the claim expires. */
async function giveUpClaim(keys: KeyValues, repository: Buffer): Promise<void> {
  await keys.delete(keyIn(repository, CLAIM)).catch(() => {});
}

async function firstIn(keys: KeyValues, repository: Buffer, folder: string): Promise<Buffer[]> {
  const found: Buffer[] = [];
  let after: Buffer | undefined;
  do {
    const page = await keys.list({ prefix: keyIn(repository, folder), after, limit: 2 });
    found.push(...page.keys);
    after = page.next;
  } while (after && found.length < 2);
  return found;
}

const keyIn = (repository: Buffer, name: string): Buffer => Buffer.concat([repository, Buffer.from(name)]);
const refusal = (message: string): StoreError => new StoreError('NOT_ALLOWED', message);
