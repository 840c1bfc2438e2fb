import { codeOf } from '../../runtime/errors.js';
import { pick } from '../../runtime/random.js';
import type { ApiClient } from '../apis/api-client.js';
import { etagOf, type S3Api, type Upload } from '../apis/s3-api.js';
import type { History } from '../history.js';
import { bytesOf } from '../workload.js';

const FATES = ['completed', 'completed', 'aborted', 'abandoned'] as const;
export type Fate = (typeof FATES)[number];

/** Only the last part may be smaller. Such uploads are costly, so most have one part. */
const PART_BYTES = 5 * 1024 * 1024;
const SECOND_PART_CHANCE = 0.1;
const LAST_PART_BYTES = 100_000;
/** The half of it that is sent is enough for a node to begin a value file. */
const BROKEN_PART_BYTES = 2_500_000;

const asS3 =
  (client: ApiClient) =>
  <T>(request: (s3: S3Api) => Promise<T>): Promise<T> =>
    client.use((api) => request(api as S3Api));

interface Known {
  /** The parts that were acknowledged. It is `undefined` once a request has failed, after which anything may be there. */
  etags: string[] | undefined;
  /** It has been through a check, and the next one aborts it. */
  isOld?: boolean;
}

/**
 * Multipart uploads, and what their clients were told. An abandoned upload would stay for a week, so the check aborts it
 * after a further round, as an operator's clean-up would.
 */
export class Uploads {
  readonly fates: Record<Fate, number> = { completed: 0, aborted: 0, abandoned: 0 };
  readonly #open = new Map<string, Known>();
  /** So many uploads may be there whose ids no client was told. */
  #unnamed = 0;

  /** Never rejects. A completion is a put in the history, so the bytes of any other upload would be a phantom. */
  async run(client: ApiClient, history: History, key: string, serial: number): Promise<void> {
    const use = asS3(client);
    const fate = pick(client.random, FATES)!;
    const size = LAST_PART_BYTES + (client.random.float() < SECOND_PART_CHANCE ? PART_BYTES : 0);
    const value = `v${serial}/${size}`;
    const bytes = bytesOf(value, size);
    const parts = [bytes.subarray(0, -LAST_PART_BYTES), bytes.subarray(-LAST_PART_BYTES)].filter(
      ({ length }) => length > 0,
    );
    const etags = parts.map(etagOf);
    let upload: Upload | undefined;
    try {
      const begun = (upload = await use((s3) => s3.createUpload(key)));
      this.#open.set(begun.id, { etags: undefined });
      for (const [at, part] of parts.entries()) await use((s3) => s3.putPart(begun, at + 1, part));
      if (fate === 'abandoned') {
        await use((s3) => s3.breakOffPart(begun, parts.length + 1, Buffer.alloc(BROKEN_PART_BYTES)));
        this.#open.set(begun.id, { etags });
      } else {
        const request = { kind: 'put', key, value, client: client.name } as const;
        if (fate === 'aborted') await use((s3) => s3.abort(begun));
        else if ((await history.record(request, () => use((s3) => s3.complete(begun, etags)))).error) return;
        this.#open.delete(begun.id);
      }
      this.fates[fate]++;
    } catch (error) {
      // The client has noted any error that no fault explains.
      if (!upload && codeOf(error) === 'OUTCOME_UNKNOWN') this.#unnamed++;
    }
  }

  /** Throws unless the store lists the abandoned uploads with their parts, and none that has ended. None may be under way. */
  async check(client: ApiClient): Promise<void> {
    const use = asS3(client);
    const listed = await use((s3) => s3.listUploads());
    for (const [id, known] of this.#open) {
      if (listed.some((upload) => upload.id === id)) continue;
      if (known.etags) throw new Error(`the upload ${id} is gone, and nobody has ended it`);
      this.#open.delete(id);
    }
    for (const upload of listed) {
      const { id } = upload;
      if (!this.#open.has(id) && this.#unnamed-- <= 0) throw new Error(`the upload ${id} has ended, and is listed`);
      const { etags, isOld } = this.#open.get(id) ?? {};
      const found = etags && (await use((s3) => s3.listParts(upload))).join();
      if (found !== etags?.join())
        throw new Error(`the upload ${id} has the parts [${found}], and was given [${etags?.join()}]`);
      if (etags && !isOld) this.#open.set(id, { etags, isOld: true });
      else await use((s3) => s3.abort(upload)).then(() => this.#open.delete(id));
    }
  }
}
