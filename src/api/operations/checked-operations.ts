// Every permission is checked here, in checked-keys.ts or in checked-objects.ts. Each set names its operations one by
// one, so an operation that is added to an interface does not compile until it has its rule.
import type { BackupOperations } from '../../backup/operations.js';
import { StoreError } from '../../runtime/errors.js';
import type { UserControl } from '../../users/users.js';
import { CheckedKeys } from './checked-keys.js';
import { checkedObjects } from './checked-objects.js';
import type { Grant } from './grant.js';
import type { ClusterControl, NodeOperations, Obstacle, Operations } from './operations.js';
import { checkedWatches } from './watching.js';

const WITHHELD = 'Something needs attention. A user without prefixes can see what.';

/** The node's operations as a caller with this grant may use them. */
export function checkedOperations(node: NodeOperations, grant: Grant): Operations {
  const users = checkedUsers(node.users, grant);
  return {
    keys: grant.basis.principal === 'anybody' ? node.keys : new CheckedKeys(node.keys, grant),
    watches: checkedWatches(node.watches, grant),
    cluster: checkedCluster(node.cluster, users, grant),
    backups: checkedBackups(node.backups, grant),
    users,
    objects: checkedObjects(node.keys, node.objects, grant),
    checkHealth: () => checkHealth(node.cluster, grant),
    permit(role, keys) {
      grant.require(role);
      if (!grant.coversEverything) for (const key of keys) grant.require(role, key);
    },
  };
}

/** The text of a problem may name any backup. */
function shownTo<Text extends string | null>(grant: Grant, problem: Text): string | Text {
  return problem === null || (grant.role && grant.coversEverything) ? problem : WITHHELD;
}

function checkHealth(cluster: ClusterControl, grant: Grant): void {
  const obstacle = obstacleShownTo(grant, cluster);
  if (obstacle) throw new StoreError(obstacle.code, obstacle.detail ?? obstacle.reason);
}

function obstacleShownTo(grant: Grant, cluster: ClusterControl): Obstacle | undefined {
  const obstacle = cluster.obstacle();
  return obstacle && !(grant.role && grant.coversEverything) ? { ...obstacle, detail: undefined } : obstacle;
}

function checkedCluster(cluster: ClusterControl, users: UserControl, grant: Grant): ClusterControl {
  return {
    async join(options) {
      grant.requireToRecover('admin');
      return cluster.join(options);
    },
    async leave(tls) {
      grant.require('admin');
      await users.confirm(tls);
      return cluster.leave();
    },
    async evict(node, options, tls) {
      await users.confirm(tls);
      return cluster.evict(node, options);
    },
    movement() {
      grant.requireToRecover('read');
      const movement = cluster.movement();
      const { blocked, warning } = movement;
      return { ...movement, blocked: shownTo(grant, blocked), warning: warning && shownTo(grant, warning) };
    },
    ring() {
      grant.requireToRecover('read');
      return cluster.ring();
    },
    report() {
      grant.requireToRecover('read');
      const report = cluster.report();
      const work = report.work.map((worker) => ({ ...worker, problem: shownTo(grant, worker.problem) }));
      const findings = report.health.findings.map((finding) =>
        ['outside', 'node_problem'].includes(finding.condition)
          ? { ...finding, message: shownTo(grant, finding.message) }
          : finding,
      );
      return { ...report, health: { ...report.health, findings }, problem: shownTo(grant, report.problem), work };
    },
    obstacle: () => obstacleShownTo(grant, cluster),
  };
}

function checkedBackups(backups: BackupOperations, grant: Grant): BackupOperations {
  const mayUse = (name: string): boolean => grant.covers(Buffer.from(name));
  const isOwn = ({ name, keptFor }: { name: string; keptFor?: string }): boolean => mayUse(keptFor ?? name);
  return {
    async backup(file, options) {
      grant.require('write', Buffer.from(file.name));
      return backups.backup(file, options);
    },
    async restore(name, options) {
      grant.require('read', Buffer.from(name));
      return backups.restore(name, { ...options, mayUse });
    },
    async delete(name, options) {
      grant.require('write', Buffer.from(name));
      return backups.delete(name, { ...options, mayUse });
    },
    async list(options) {
      grant.require('read');
      return (await backups.list(options)).filter(isOwn);
    },
    async reclaim(capacity, options) {
      grant.require('admin');
      return backups.reclaim(capacity, options);
    },
    async state() {
      grant.requireToRecover('read');
      const state = await backups.state();
      return { ...state, files: state.files.filter(isOwn) };
    },
  };
}

function checkedUsers(users: UserControl, grant: Grant): UserControl {
  const { principal } = grant.basis;
  return {
    async add(user, tls) {
      grant.require('admin');
      return users.add(user, tls, principal);
    },
    async list(tls) {
      grant.require('admin');
      return users.list(tls, principal);
    },
    async remove(name, tls) {
      grant.require('admin');
      return users.remove(name, tls, principal);
    },
    async newS3Key(name, tls) {
      grant.require('admin');
      return users.newS3Key(name, tls, principal);
    },
    async revoke(certificate, tls) {
      grant.require('admin');
      return users.revoke(certificate, tls, principal);
    },
    async confirm(tls) {
      grant.requireToRecover('admin');
      // An open cluster has nobody to keep out.
      if (principal !== 'anybody') await users.confirm(tls, principal);
    },
  };
}
