import { expect, onTestFinished, test, vi } from 'vitest';
import { reportFailure } from '../../src/cli/failure.js';
import { StoreError } from '../../src/runtime/errors.js';

const HEX = 'c0de'.repeat(16);

test.each([
  ['MALFORMED', `"${HEX}" is one operand too many.`, '"c0dec0de..." is one operand too many.\n'],
  ['NOT_FOUND', `No key "${HEX}".`, `No key "${HEX}".\n`],
])('only wrong usage hides a word that may be a secret: %s', (code, message, printed) => {
  const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => {
    write.mockRestore();
    process.exitCode = 0;
  });
  reportFailure(new StoreError(code, message));
  expect(write.mock.calls).toEqual([[printed]]);
});
