import { readdirSync, readFileSync } from 'node:fs';
import { extname } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { checkKey } from '../../protocol/key.js';
import { backupReportOf } from '../../protocol/backup-reports.js';
import { stateOf } from '../operations/state.js';
import { operationsOf } from './caller.js';
import type { Metrics } from './metrics.js';
import { backupsOverviewOf, overviewOf } from './overview.js';

/** Whether the node can serve. A load balancer asks here, without a login or a certificate. */
export const HEALTH = '/healthz';
/** Whether the process answers at all. Nothing else is a reason to restart it: no restart brings back a quorum. */
export const LIVENESS = '/livez';
const PAGE_FOLDER = new URL('page/', import.meta.url);
const TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.svg': 'image/svg+xml',
};
/** The page runs its own files only, and its scripts cannot turn a string into markup even by mistake. */
const PAGE_POLICY =
  "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; " +
  "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/** What tells programs and people how the node is. Paths under /status/ belong to the page, and change with it. */
export function addStatusRoutes(app: FastifyInstance, metrics: Metrics): void {
  app.get('/v1/state', (request) => {
    const { cluster, backups } = operationsOf(request);
    return stateOf(cluster, async () => backupReportOf(await backups.state()));
  });
  app.get('/metrics', async (request, reply) => {
    const figures = await metrics.scrape(operationsOf(request).cluster.report());
    return reply.type(metrics.contentType).send(figures);
  });
  app.get(HEALTH, (request) => {
    operationsOf(request).checkHealth();
    return { status: 'ok' };
  });
  app.get(LIVENESS, () => ({ status: 'ok' }));

  const overview = overviewOf();
  app.get('/status/overview', async (request) => ({
    ...overview(operationsOf(request).cluster),
    requests: await metrics.requestTotals(),
  }));
  app.get('/status/backups', async (request) => {
    const { backups } = operationsOf(request);
    // Copies are most often missing when quorums are too.
    return backupsOverviewOf(await backups.list({}).catch(() => backups.list({ consistency: 'one' })));
  });
  app.get<{ Querystring: { key?: string | string[] } }>('/status/locate', (request) =>
    operationsOf(request).keys.locate(checkKey(Buffer.from(String(request.query.key ?? '')))),
  );
  for (const name of readdirSync(PAGE_FOLDER)) {
    const type = TYPES[extname(name)];
    if (!type) continue;
    const content = readFileSync(new URL(name, PAGE_FOLDER));
    const headers = { 'content-type': `${type}; charset=utf-8`, 'content-security-policy': PAGE_POLICY };
    app.get(name === 'index.html' ? '/' : `/status/${name}`, (_, reply) => reply.headers(headers).send(content));
  }
}
