import type { AccessPoint } from '../../protocol/access-point.js';
import type { RequestOptions, Word } from '../../protocol/request.js';

/** Bytes that need not fit in memory. */
export interface Stream {
  /** Without it, they are sent in chunks. */
  readonly size: number | undefined;
  readonly pieces: AsyncIterable<Uint8Array>;
}

export interface Call {
  verb: string;
  /** Percent-encoded on the way. A body's length is added after them. */
  operands?: readonly Word[];
  options?: RequestOptions;
  body?: Uint8Array | Stream;
  /** The request changes something, so losing its reply is OUTCOME_UNKNOWN rather than UNAVAILABLE. */
  changes?: boolean;
  /** The reply may take any time, as long as the node shows that it is alive. */
  patient?: boolean;
  /** Breaks the call off, and the reading of its reply. */
  signal?: AbortSignal | undefined;
}

/**
 * Requests to one node. Each has a connection to itself while it lasts, so calls run side by side. A call is sent
 * again only if an idle connection proves dead and nothing has changed. A refusal is thrown as the node's StoreError.
 */
export interface Requests {
  readonly node: AccessPoint;
  /** Resolves to the reply's body, which is empty if it has none. */
  call(call: Call): Promise<Buffer>;
  json<T>(call: Call): Promise<T>;
}

/** Requests that the signal breaks off. A session is ended all the same, so that its node need not wait for it. */
export function withSignal(requests: Requests, signal: AbortSignal | undefined): Requests {
  return signal ? amended(requests, (call) => (call.verb === 'SESSION-END' ? call : { ...call, signal })) : requests;
}

/** Requests that a node of another cluster refuses. */
export function withCluster(requests: Requests, routes: { readonly cluster: string | undefined }): Requests {
  return amended(requests, (call) => ({ ...call, options: { ...call.options, cluster: routes.cluster } }));
}

function amended(requests: Requests, amend: (call: Call) => Call): Requests {
  return {
    node: requests.node,
    call: (call) => requests.call(amend(call)),
    json: (call) => requests.json(amend(call)),
  };
}
