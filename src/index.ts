export type { BackupOptions, Backups, BackupStream, ReclaimOptions } from './client/backups/backups.js';
export type { Verification, VerifyOptions } from './client/backups/verify.js';
export type { FolderEntry, RestoreOptions } from './client/backups/restore.js';
export type { ValueStream } from './client/keys.js';
export type {
  Abortable,
  Bytes,
  DeleteOptions,
  ListOptions,
  RangeOptions,
  ReadOptions,
  TransactionOptions,
  UpdateOptions,
  WriteOptions,
} from './client/options.js';
export type { ListedEntry } from './client/prefixes.js';
export type { Transaction } from './client/transaction.js';
export type { Entry } from './client/routing/get-value.js';
export type { Written } from './client/routing/put-value.js';
export type { ExportTotals } from './client/export/export.js';
export type { ImportTotals } from './client/export/import.js';
export type { Lock } from './client/lease.js';
export type { LockOptions } from './client/locks.js';
export type { ChangeOptions, NodeControl } from './client/node-control.js';
export type { WatchEvent, WatchOptions } from './client/watch/watches.js';
export type { ConnectOptions } from './client/connection/connection-pool.js';
export { connect, type ExportStream, type ImportOptions, type Store } from './client/store.js';
export type {
  BackupOutcome,
  BackupReport,
  BackupSummary,
  ListedBackup,
  ReclaimOutcome,
} from './protocol/backup-reports.js';
export type { ChangeReport, Consistency, LocateReport, MovementReport, NodeReport } from './protocol/reports.js';
export { StoreError, type ErrorCode } from './runtime/errors.js';
