// A fault is a StoreError whose message completes "<node> …". Users see it as the cause of a whole sentence.
import { StoreError, UNKNOWN_OUTCOME_ADVICE } from '../../runtime/errors.js';

export const fault = (what: string): StoreError => new StoreError('UNAVAILABLE', what);
export const hungUp = (): StoreError => fault('closed the connection');
export const silent = (): StoreError => fault('has stopped answering');
export const late = (ms: number): StoreError => fault(`did not answer within ${ms / 1000} s`);
export const foreign = (): StoreError => fault("does not speak ringstore's client protocol (is that its store port?)");

/** Makes the error that users see. `mayHaveChanged` says that a request with an effect had been sent in full. */
export function failureOf(node: string, cause: StoreError, mayHaveChanged: boolean): StoreError {
  if (mayHaveChanged) {
    const message = `The outcome is unknown: ${node} ${cause.message}. ${UNKNOWN_OUTCOME_ADVICE}`;
    return new StoreError('OUTCOME_UNKNOWN', message, { cause });
  }
  const advice = cause.code === 'UNAVAILABLE' ? ' Check that a node is running there, or ask another.' : '';
  return new StoreError(cause.code, `${node} ${cause.message}.${advice}`, { cause });
}

/** Returns the fault behind a failure to reach a node. A node's own refusal has none. */
export function faultIn(failure: StoreError): StoreError | undefined {
  return failure.cause instanceof StoreError ? failure.cause : undefined;
}

/** What an aborted request fails with. The signal's own reason says that nothing changed. */
export function abortionOf(signal: AbortSignal, mayHaveChanged: boolean): unknown {
  if (!mayHaveChanged) return signal.reason;
  const message = `The outcome is unknown: the request was aborted after it had been sent. ${UNKNOWN_OUTCOME_ADVICE}`;
  return new StoreError('OUTCOME_UNKNOWN', message, { cause: signal.reason });
}
