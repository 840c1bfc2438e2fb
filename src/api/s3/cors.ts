// A bucket's CORS rules, which are the value of its marker.
import { z } from 'zod';
import { wholeNumber } from '../../protocol/request.js';
import type { Value } from '../../replication/key-values.js';
import { whole } from '../operations/bodies.js';
import { S3Error } from './errors.js';
import { malformedXml, RequestElement } from './xml.js';

const METHODS = ['GET', 'HEAD', 'PUT', 'POST', 'DELETE'];
const [MOST_RULES, MOST_BYTES] = [100, 64 * 1024];

/** The fields have the names of S3's elements. */
const ruleShape = z.object({
  ID: z.string().optional(),
  AllowedHeader: z.array(z.string()),
  AllowedMethod: z.array(z.string()),
  AllowedOrigin: z.array(z.string()),
  ExposeHeader: z.array(z.string()),
  MaxAgeSeconds: z.int().optional(),
});
const markerShape = z.object({ format: z.literal(1), cors: z.array(ruleShape) });

export type CorsRule = z.infer<typeof ruleShape>;

export function encodeMarker(cors: CorsRule[]): Buffer {
  const bytes = Buffer.from(JSON.stringify({ format: 1, cors }));
  if (bytes.length <= MOST_BYTES) return bytes;
  throw new S3Error('MaxMessageLengthExceeded', `A bucket's CORS rules may take ${MOST_BYTES} bytes.`);
}

/** Another port may have put anything under a marker's key. That allows no origin. */
export async function rulesIn(marker: Value | undefined): Promise<CorsRule[]> {
  if (!marker || marker.size > MOST_BYTES) return [];
  const text = (await whole(marker.stream())).toString();
  try {
    return markerShape.parse(JSON.parse(text)).cors;
  } catch {
    return [];
  }
}

export function parseRules(body: Buffer): CorsRule[] {
  const elements = RequestElement.parse(body, 'CORSConfiguration').only('CORSRule').all('CORSRule');
  if (elements.length === 0 || elements.length > MOST_RULES) {
    throw malformedXml(`<CORSConfiguration> needs 1 to ${MOST_RULES} of <CORSRule>.`);
  }
  return elements.map((element) => {
    const list = (name: string): string[] => element.texts(name).map((text) => text.trim());
    const maxAge = element.only(...Object.keys(ruleShape.shape)).optional('MaxAgeSeconds');
    const rule = {
      ID: element.optional('ID'),
      AllowedHeader: list('AllowedHeader'),
      AllowedMethod: list('AllowedMethod'),
      AllowedOrigin: list('AllowedOrigin'),
      ExposeHeader: list('ExposeHeader'),
      MaxAgeSeconds: maxAge === undefined ? undefined : wholeNumber(maxAge.trim()),
    };
    if (rule.AllowedMethod.length === 0 || rule.AllowedOrigin.length === 0 || !ruleShape.safeParse(rule).success) {
      throw malformedXml('A <CORSRule> needs a method and an origin, and its <MaxAgeSeconds> is a whole number.');
    }
    if (!rule.AllowedMethod.every((method) => METHODS.includes(method))) {
      throw new S3Error('InvalidRequest', `An allowed method must be one of ${METHODS.join(', ')}.`);
    }
    if ([...rule.AllowedOrigin, ...rule.AllowedHeader].some((pattern) => pattern.split('*').length > 2)) {
      throw new S3Error('InvalidRequest', 'An allowed origin or header may have one * at most.');
    }
    return rule;
  });
}

/** What the first rule that fits tells the browser, if any does. Only a preflight names `headers`. */
export function corsHeaders(
  rules: CorsRule[],
  origin: string,
  method: string,
  headers = '',
): Record<string, string | undefined> | undefined {
  const names = headers.split(/[ ,]+/).filter(Boolean);
  const rule = rules.find(
    ({ AllowedOrigin, AllowedMethod, AllowedHeader }) =>
      fitsAny(origin, AllowedOrigin) &&
      AllowedMethod.includes(method) &&
      names.every((name) => fitsAny(name, AllowedHeader)),
  );
  return (
    rule && {
      'access-control-allow-origin': rule.AllowedOrigin.includes('*') ? '*' : origin,
      'access-control-allow-methods': rule.AllowedMethod.join(', '),
      'access-control-allow-headers': names.join(', ') || undefined,
      'access-control-expose-headers': rule.ExposeHeader.join(', ') || undefined,
      'access-control-max-age': rule.MaxAgeSeconds?.toString(),
    }
  );
}

function fitsAny(given: string, patterns: string[]): boolean {
  const text = given.toLowerCase();
  return patterns.some((pattern) => {
    const [start = '', end] = pattern.toLowerCase().split('*');
    if (end === undefined) return text === start;
    return text.length >= start.length + end.length && text.startsWith(start) && text.endsWith(end);
  });
}
