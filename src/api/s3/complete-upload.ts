// Completing an upload joins its parts into one ordinary value, and then removes them.
import { hash } from 'node:crypto';
import type { Metadata } from '../../protocol/metadata.js';
import { wholeNumber } from '../../protocol/request.js';
import { codeOf } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Call, Context, Reply } from './call.js';
import { ALGORITHMS, algorithmNamed, badDigest, CHECKSUM_TYPE, checksumFields, type Algorithm } from './checksums.js';
import { checkAhead, storeObject, WRITE_CONDITIONS, writeConditionOf, type WriteCondition } from './conditions.js';
import { failAfterWrite, S3Error } from './errors.js';
import { uriEncodePath } from './names.js';
import { etagOf, headersAmong, stamped } from './object-metadata.js';
import { describeParts, MOST_PARTS } from './part-sizes.js';
import type { S3Request } from './request.js';
import { describeTags, tagsOf } from './tags.js';
import { CHECKSUM_ALGORITHM, CHECKSUM_TYPES, nameFields } from './upload-calls.js';
import { Upload, type Part } from './uploads.js';
import { hasSeenWrite, WRITE_ID } from './write-history.js';
import { malformedXml, RequestElement, result } from './xml.js';

const SMALLEST_PART_BYTES = 5 * 1024 * 1024;
const OBJECT_SIZE = 'x-amz-mp-object-size';

interface ListedPart {
  readonly number: number;
  readonly etag: string;
  readonly checksums: [Algorithm, string | undefined][];
}

async function completeUpload(context: Context): Promise<Reply> {
  const { request, payload, operations } = context;
  const upload = Upload.named(request, operations.objects, 'write');
  const listed = partsIn(await payload.document({ checksumIsOfBody: false }));
  const etag = `${hash('md5', Buffer.concat(listed.map((part) => Buffer.from(part.etag, 'hex'))))}-${listed.length}`;
  const metadata = await join(context, upload, listed, etag).catch(async (error: unknown) => {
    // An earlier try may have made the object, and even have removed the parts while this one read them.
    const present = await operations.keys.get(request.storeKey).catch((failure: unknown) => {
      throw codeOf(error) === 'OUTCOME_UNKNOWN' ? error : failure;
    });
    if (hasSeenWrite(present, upload.id, etag)) return etagOf(present!) === etag ? present!.metadata! : {};
    throw error;
  });
  await upload.remove().catch(failAfterWrite);
  const fields = { Location: uriEncodePath(request.path), ...nameFields(request), ETag: `"${etag}"` };
  return { body: result('CompleteMultipartUploadResult', { ...fields, ...checksumFields(metadata) }) };
}

function partsIn(body: Buffer): ListedPart[] {
  const elements = RequestElement.parse(body, 'CompleteMultipartUpload').only('Part').all('Part');
  if (elements.length === 0 || elements.length > MOST_PARTS) {
    throw malformedXml(`<CompleteMultipartUpload> needs 1 to ${MOST_PARTS} of <Part>.`);
  }
  const parts = elements.map((part): ListedPart => {
    const number = wholeNumber(part.required('PartNumber').trim());
    if (!Number.isSafeInteger(number)) throw malformedXml('<PartNumber> must be a whole number.');
    const etag = part.required('ETag').trim().replaceAll('"', '');
    return { number, etag, checksums: ALGORITHMS.map((algorithm) => [algorithm, part.optional(algorithm.field)]) };
  });
  if (parts.every(({ number }, at) => at === 0 || number > parts[at - 1]!.number)) return parts;
  throw new S3Error('InvalidPartOrder', 'The parts must be listed in rising order of their numbers.');
}

async function join(context: Context, upload: Upload, listed: ListedPart[], etag: string): Promise<Metadata> {
  const { request, operations, clock } = context;
  const asked = writeConditionOf(request);
  // Of a completion and an abort, only one may succeed.
  let condition: WriteCondition | undefined = { ...asked, writeId: upload.id, confirm: () => upload.require() };
  const { metadata: given = {} } = await upload.require();
  const parts = matched(listed, (await upload.listParts()).parts);
  checkSizes(parts, request.number(OBJECT_SIZE));
  const checksum = objectChecksum(request, given, parts);
  await checkAhead(operations.keys, request.storeKey, condition).catch((error: unknown) => {
    if (asked || codeOf(error) !== 'DAMAGED') throw error;
    // Only a plain put can replace a damaged value.
    condition = undefined;
  });

  async function* joined(): AsyncGenerator<Buffer> {
    for (const part of parts) {
      const value = await upload.getPart(part.number);
      if (!value || etagOf(value) !== etagOf(part)) throw invalidPart(part, 'was replaced or removed meanwhile');
      for await (const piece of value.stream()) {
        checksum.update(piece);
        yield piece;
      }
    }
    if (!condition) await upload.require();
  }
  const own = { ...describeParts(parts.map(({ size }) => size)), etag, [WRITE_ID]: upload.id };
  const describe = (): Metadata =>
    stamped({ ...headersAmong(given), ...describeTags(tagsOf(given)), ...own, ...checksum.result() }, clock.wall());
  return storeObject(operations.keys, request.storeKey, joined(), describe, condition);
}

function matched(listed: ListedPart[], stored: Part[]): Part[] {
  const byNumber = new Map(stored.map((part) => [part.number, part]));
  return listed.map((wanted) => {
    const part = byNumber.get(wanted.number);
    if (!part) throw invalidPart(wanted, 'has not been uploaded');
    if (etagOf(part) !== wanted.etag) throw invalidPart(part, `has the ETag ${etagOf(part)}`);
    const wrong = wanted.checksums.find(([{ header }, value]) => value && value !== part.metadata?.[header]);
    if (wrong) throw invalidPart(part, `was not uploaded with that ${wrong[0].name}`);
    return part;
  });
}

function checkSizes(parts: Part[], stated: number | undefined): void {
  const small = parts.slice(0, -1).find(({ size }) => size < SMALLEST_PART_BYTES);
  if (small) {
    const message = `Part ${small.number} has ${small.size} bytes, and all but the last need ${SMALLEST_PART_BYTES}.`;
    throw new S3Error('EntityTooSmall', message);
  }
  const total = parts.reduce((sum, { size }) => sum + size, 0);
  if (total > LIMITS.valueBytes) throw new S3Error('EntityTooLarge', `An object may have ${LIMITS.valueBytes} bytes.`);
  if (total !== (stated ?? total)) throw new S3Error('InvalidRequest', `The parts have ${total} bytes, not ${stated}.`);
}

/** The checksum that the upload was begun with, or else the one that the completion states. `result` checks it. */
function objectChecksum(
  request: S3Request,
  given: Metadata,
  parts: Part[],
): { update(piece: Buffer): void; result(): Metadata } {
  const stated = ALGORITHMS.filter(({ header }) => request.headers.has(header));
  const algorithm = algorithmNamed(given[CHECKSUM_ALGORITHM]) ?? stated[0];
  if (!algorithm) return { update: () => {}, result: () => ({}) };
  const { name, header } = algorithm;
  const type = given[CHECKSUM_TYPE] ?? 'FULL_OBJECT';
  if (stated.some((other) => other !== algorithm) || (request.choice(CHECKSUM_TYPE, CHECKSUM_TYPES) ?? type) !== type) {
    throw new S3Error('InvalidRequest', `The checksum of this upload is ${name}, of the type ${type}.`);
  }
  const hasher = algorithm.start();
  const isComposite = type === 'COMPOSITE';
  if (isComposite) for (const { metadata } of parts) hasher.update(Buffer.from(metadata![header]!, 'base64'));
  return {
    update: (piece) => void (isComposite || hasher.update(piece)),
    result() {
      const sum = hasher.digest().toString('base64');
      const shown = isComposite ? `${sum}-${parts.length}` : sum;
      const claimed = request.headers.get(header) ?? sum;
      if (claimed !== sum && claimed !== shown) throw badDigest(name, claimed, shown);
      return { [header]: shown, [CHECKSUM_TYPE]: type };
    },
  };
}

const invalidPart = ({ number }: { number: number }, fault: string): S3Error =>
  new S3Error('InvalidPart', `Part ${number} ${fault}. Nothing changed.`);

export const COMPLETE_UPLOAD: Call = {
  name: 'CompleteMultipartUpload',
  route: 'POST object',
  selector: 'uploadId',
  operation: 'put',
  input: 'parts',
  takes: [OBJECT_SIZE, CHECKSUM_TYPE, ...WRITE_CONDITIONS],
  run: completeUpload,
};
