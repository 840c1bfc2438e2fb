// What the stories about users share. The hosts are the simulator's.
export const add = (host, name, role = 'admin', prefixes = []) =>
  host.ask(({ operations }) => operations.users.add({ name, role, prefixes }));
export const remove = (host, name) => host.ask(({ operations }) => operations.users.remove(name));

/** A connection that logs in with the secret, or without one stays what it is. */
export function visit(host, secret?, tls?) {
  return host.ask(({ callers }) => {
    const visitor = { caller: undefined, closed: false };
    visitor.caller = callers.admit({ remote: 'a test', tls, destroy: () => (visitor.closed = true) });
    if (secret) visitor.caller.logIn(undefined, Buffer.from(secret));
    return visitor;
  });
}

export async function admitted(hosts, secret?) {
  const visitors = await Promise.all(hosts.map((host) => visit(host, secret)));
  return visitors.map(({ caller }) => !caller.isStranger);
}

/** Runs a request as a port does. */
export function request(host, { caller }, use) {
  return host.ask(async () => {
    await caller.comparison();
    return use(caller.operations);
  });
}
