import https from 'node:https';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';

/** Clients for the three ports of a node. Each call has a connection of its own, and resolves to the whole answer. */
export function overTls(node, options) {
  const { host, port } = node.plan.address;
  const secureContext = tls.createSecureContext(options);
  const exchange = (port) => (input) => text(tls.connect({ host, port, secureContext }).end(input));
  const http = (method, path, { body = undefined, ...more } = {}) =>
    new Promise((resolve, reject) => {
      const answered = async (response) =>
        resolve({ status: response.statusCode, headers: response.headers, body: await text(response) });
      https
        .request({ host, port: node.httpPort, method, path, secureContext, agent: false, ...more }, answered)
        .on('error', reject)
        .end(body);
    });
  return { native: exchange(port), resp: exchange(node.respPort), http };
}
