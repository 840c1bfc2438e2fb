import { codeOf, ERROR_CODES, messageOf, StoreError, withoutPasswords, withoutSecrets } from '../runtime/errors.js';

/** Prints why a command failed, with no stack trace, and sets the exit code. Also takes what commander throws. */
export function reportFailure(error: unknown): void {
  if (codeOf(error)?.startsWith('commander.')) {
    // Commander has printed its own message, or the help that was asked for.
    process.exitCode = (error as { exitCode: number }).exitCode === 0 ? 0 : ERROR_CODES.MALFORMED.exit;
    return;
  }
  // Wrong usage quotes what was typed, such as a secret after a user's name.
  const message = codeOf(error) === 'MALFORMED' ? messageOf(error).replace(/"\w+"/g, withoutSecrets) : messageOf(error);
  process.stderr.write(`${printable(message)}\n`);
  process.exitCode = ERROR_CODES[error instanceof StoreError ? error.code : 'UNAVAILABLE'].exit;
}

/** Prints a message of commander. An option that is not known may be one for a secret, so its value is left out. */
export function printUsageError(message: string, write: (text: string) => void): void {
  write(withoutSecrets(withoutPasswords(message)).replace(/(unknown option '(?:--[^=']*|-.)).*'/s, "$1'"));
}

/** Escapes what a terminal would obey. Line ends stay. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
