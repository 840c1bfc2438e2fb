import { checkDecoded } from '../runtime/text.js';

/** Refuses an argument that is not UTF-8. */
export function checkArguments(): void {
  const advice = 'Convert it, as with iconv, or rename the file. For a file, < and > work too.';
  for (const word of process.argv.slice(2)) checkDecoded(word, 'The argument', advice);
}

/** The variable's value, or `undefined` if it is empty. Refuses one that is not UTF-8. */
export function variable(name: string, environment = process.env): string | undefined {
  const value = environment[name] ?? '';
  checkDecoded(`${name}=${value}`, 'The variable', 'Convert it, or rename what it names.');
  return value.trim() || undefined;
}
