// A cluster has no id, since clusters merge. The ids of a few of its stores stand for it, so one may be replaced meanwhile.

const STORES = 3;
const STORE_ID_LENGTH = 16;

export const clusterTokenOf = (storeIds: readonly string[]): string => storeIds.slice(0, STORES).join('');

export function namesAnyStore(token: string, isOurs: (storeId: string) => boolean): boolean {
  for (let at = 0; at < token.length; at += STORE_ID_LENGTH)
    if (isOurs(token.slice(at, at + STORE_ID_LENGTH))) return true;
  return false;
}
