import { resolve } from 'node:path';
import { checkDecoded } from './text.js';

/** Like `resolve`, but refuses a result that is not UTF-8, as the current folder's path may not be. */
export function absolutePath(path: string, advice: string): string {
  const absolute = resolve(path);
  checkDecoded(absolute, 'The path', advice);
  return absolute;
}
