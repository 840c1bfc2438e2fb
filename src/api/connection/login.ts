import type { StoreError } from '../../runtime/errors.js';

/** What a connection needs to know about who is at its other end. A *stranger* is a client that has yet to log in. */
export interface Login {
  readonly isStranger: boolean;
  /**
   * Logs in at once and returns nothing. After a wrong name or secret it changes nothing, and returns the error, which
   * comes late on purpose. Without a name, the secret alone says who the user is.
   */
  logIn(name: string | undefined, secret: Buffer): Promise<StoreError> | undefined;
  /** What the next request must wait for, while the node makes sure that the caller still has its rights. */
  comparison(): Promise<void> | undefined;
  /** Takes the caller's rights away, calls `onExpel`, and destroys the connection if it is still open a moment later. */
  expel(): void;
  /** The port sets this to stop taking requests, and to end the connection after those under way. */
  onExpel: (error: StoreError) => void;
  /** The port calls this when the connection has closed, or has turned out to come from a node. */
  close(): void;
}
