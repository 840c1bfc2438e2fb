const KiB = 1024;
const MiB = 1024 * KiB;

/** The bounds that ports, nodes and clients share. docs/reference/limits.md lists all, with what happens beyond each. */
export const LIMITS = {
  keyBytes: 1024,
  valueBytes: 64_000_000_000,
  /** The metadata of one value, as JSON. It has room for all that S3 keeps with an object. */
  metadataBytes: 16 * KiB,
  /** A body sent before the node has agreed to take it, and so the most that one request can make it buffer. */
  inlineBodyBytes: MiB,
  /** Room for the longest key with every byte percent-encoded, and options. */
  requestLineBytes: 8 * KiB,
  /** A century. Keeps an expiry well inside the integers that a double holds exactly. */
  ttlMs: 100 * 365 * 86_400_000,
  /** A shorter lease could not be renewed in time, since a renewal takes two syncs. */
  shortestLeaseMs: 100,
  /** Keeps the timers of a lease below the longest that Node supports. */
  longestLeaseMs: 7 * 86_400_000,
  /** The largest value that an atomic operation reads or computes. It is held in memory, and stored whole each time. */
  computedValueBytes: MiB,
  /** Atomic operations that wait for one key at one node. */
  queuedOperations: 16_384,
  /** A transaction holds all of its keys until it is done, and their other users wait. */
  transactionKeys: 1000,
  /** The values and metadata that one transaction writes. They are held in memory, and stored twice. */
  transactionBytes: 4 * MiB,
  /** The large values that one transaction computes on. */
  transactionReadBytes: 32 * MiB,
  /** The values that all of a node's transactions have read: half for those that come with their keys, half for large ones. */
  allTransactionsReadBytes: 256 * MiB,

  /** Requests of one connection under way at once. Beyond it the node stops reading, and TCP pushes back. */
  pipelineDepth: 1024,
  /** Requests under way in the whole node. More would only wait, and use memory while they do. */
  requestsInFlight: 2048,
  /** Bodies held in memory for those requests. */
  requestBytesInFlight: 32 * MiB,
  /** Client connections to one port. */
  connections: 4096,
  /** Replies waiting for one slow reader before the node stops taking its requests. */
  slowReaderBytes: 4 * MiB,
  /** Replies waiting for all slow readers together. Beyond it each may have only a little. */
  unreadReplyBytes: 32 * MiB,
  /** Requests that one client may send ahead while it leaves its replies unread. They wait in memory, unparsed. */
  backlogBytes: 64 * MiB,
  /** The same for all clients together. */
  allBacklogBytes: 256 * MiB,
  /** Streamed bodies and replies under way in the whole node. Each holds a megabyte or two of buffers. */
  transfers: 64,
  /** How long a transfer waits for its turn before it is refused. */
  transferWaitMs: 10_000,
  /** How long an upload may send nothing, or a reader take nothing. */
  stalledTransferMs: 30_000,
  /** A reader shows that it is alive by taking this much. Less lets slower readers stay, and costs more writes. */
  replySliceBytes: 256 * KiB,
  /** An upload that averages less than this, once it has run for `stalledTransferMs`, is trickling. */
  slowestUploadBytesPerSecond: KiB,

  /** Watches at one node, of all its clients. */
  watchers: 20_000,
  /** The keys of one watched prefix. The node keeps each one's version in memory, and so does the library. */
  watchedKeys: 100_000,
  /** The same for all prefixes at one node. Watchers of the same prefix count once. */
  allWatchedKeys: 500_000,
  /** An event has only the size of a larger value. */
  watchedValueBytes: 128 * KiB,

  /** One Redis command, which is held whole because its options follow the value. Larger values take another port. */
  respCommandBytes: 16 * MiB,
  respCommandWords: 65_536,
  /** The replies of one Redis command or transaction that computes on a value. They are held whole. */
  respComputedReplyBytes: 4 * MiB,
  /** A transaction's commands times the size of the value that they run on. For a set it takes about two seconds. */
  respPassedBytes: 512 * MiB,
  /** The commands that wait for their EXEC, on all connections together. One transaction may be as large as a command. */
  respQueuedBytes: 64 * MiB,
  /** How long a Lua script may run. All other operations on its key wait meanwhile. */
  scriptMs: 1000,
  /** How long a script may wait behind others. With its own time, that leaves its client time to hear the outcome. */
  scriptWaitMs: 4000,
  /** All of Lua's memory in one worker, garbage included. */
  scriptMemoryBytes: 64 * MiB,
  scriptSourceBytes: MiB,
  /** The sources that a node keeps for EVALSHA. */
  scriptCacheBytes: 16 * MiB,
  /** How long an HTTP connection may take to bring a request's headers. Above the minute that proxies keep one idle. */
  httpIdleMs: 75_000,

  /** Before it has logged in, a connection may send this much, make this many requests, and stay this long. */
  strangerBytes: 8 * KiB,
  strangerRequests: 16,
  loginMs: 5000,
  /** Connections that have yet to log in, at all ports together. */
  strangers: 1024,
  /** How much later a wrong secret is answered. */
  failedLoginMs: 250,
  users: 1000,
  userPrefixes: 32,
  /** Users ever added and certificates ever revoked. The whole table fits one frame. */
  userTableEntries: 20_000,

  /** One frame between nodes: a batch of messages, or one message with a megabyte or two of data. */
  frameBytes: 8 * MiB,
  /** Bytes waiting toward one peer. What overflows is dropped, and repair makes it good. */
  peerQueueBytes: 16 * MiB,
  /** Calls to one peer that await their answer, and calls from one peer being served. */
  peerCalls: 16_384,
  /** Fits one Ethernet frame with room for tunnel headers, so that datagrams are never fragmented. */
  datagramBytes: 1400,

  /** Access points ever seen, those that left included. */
  logEntries: 4096,
  /** Active layouts in a view. Proposals slow down as they pile up, so real clusters stay far below. */
  layouts: 256,
  lostStores: 16_384,
  /** With more tokens than partitions a node gains nothing. */
  tokens: 4096,
} as const;
