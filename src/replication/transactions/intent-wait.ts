import type { TransactionIntent } from '../../protocol/record.js';

/** One request's way past the intents on its key. */
export interface IntentWait {
  /** Resolves when the key is worth reading again. */
  past(intent: TransactionIntent): Promise<void>;
  /** Call it when the request is done. */
  end(): void;
}
