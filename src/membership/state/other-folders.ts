import { join } from 'node:path';
import { accessPointOfFileName, fileNameOf, type AccessPoint } from '../../protocol/access-point.js';
import { decodeLogFile, isIn, parseLog } from '../../protocol/membership-log.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import type { Disk } from '../../storage/engine/disk.js';
import { readIfPresent } from '../../storage/engine/atomic-write.js';
import { Layout } from '../view/layout.js';
import type { View } from '../view/view.js';
import { readNameFile } from './store-address.js';

/**
 * The log of a store that holds only its id and address is smaller than this. One with a view and heartbeats is larger.
 */
const UNUSED_STORE_BYTES = 512;
/** The system gives these errors for what has the name of a store and is something else. */
const NO_STORE = ['ENOTDIR', 'EISDIR'];
const DENIED = ['EACCES', 'EPERM'];

export interface OtherFolder {
  node: AccessPoint;
  path: string;
}

/**
 * Looks at the folders of other addresses in the data directory. Their databases are never opened, since they may be in
 * use.
 */
export class OtherFolders {
  constructor(
    private readonly self: AccessPoint,
    private readonly dataDir: string,
    private readonly logDir: string,
    private readonly disk: Disk,
  ) {}

  async all(): Promise<OtherFolder[]> {
    const names = await this.disk.list(this.dataDir).catch((cause: unknown) => {
      const problem = `${this.dataDir} cannot be listed (${messageOf(cause)}), and may hold this node's data`;
      throw new StoreError('LOCAL_FILE', `${problem}. Check that disk, and that this user may read the folder.`, {
        cause,
      });
    });
    return names.flatMap((name) => {
      const node = accessPointOfFileName(name);
      return node && node !== this.self ? [{ node, path: join(this.dataDir, name) }] : [];
    });
  }

  /**
   * Finds the folders that hold a member's data. The cluster's `view` tells if there is one, and else their own files
   * do.
   */
  async ofMembers(view: View | undefined): Promise<OtherFolder[]> {
    const folders: OtherFolder[] = [];
    for (const folder of await this.all()) {
      const isMember = view
        ? view.addresses.entriesAt(folder.node).some(isIn)
        : await this.#wasMember(folder).catch(mayBeMember);
      if (isMember) folders.push(folder);
    }
    return folders;
  }

  async #wasMember({ node, path }: OtherFolder): Promise<boolean> {
    const logFile = await readIfPresent(this.disk, join(this.logDir, `${fileNameOf(node)}.log`));
    if (logFile) {
      const { entries, members } = Layout.of(parseLog(decodeLogFile(logFile)));
      const name = (await readNameFile(this.disk, join(path, 'current'))) ?? node;
      // The last node to leave keeps the data.
      return isIn(entries.get(name)) || (entries.has(name) && members.length === 0);
    }
    // A container often keeps its data directory and loses its log directory.
    const inSegments = await this.#bytesIn(join(path, 'current', 'segments'), /\.seg$/);
    // A folder of format 1 has everything in LevelDB.
    return (
      (inSegments || (await this.#bytesIn(join(path, 'current', 'records'), /^\d+\.(log|ldb)$/))) > UNUSED_STORE_BYTES
    );
  }

  async #bytesIn(folder: string, pattern: RegExp): Promise<number> {
    let bytes = 0;
    for (const name of await this.disk.list(folder)) {
      if (pattern.test(name)) bytes += (await this.disk.size(join(folder, name))) ?? 0;
    }
    return bytes;
  }
}

/**
 * A folder that this user may not read, or whose log is garbled, counts as a member's. One that is taken for nothing
 * would have its node come back as a newcomer. A failing disk says nothing at all, so its error is passed on.
 */
function mayBeMember(error: unknown): boolean {
  const code = error instanceof StoreError ? undefined : codeOf(error);
  if (code === undefined || DENIED.includes(code)) return true;
  if (NO_STORE.includes(code)) return false;
  throw error;
}
