/**
 * When a put's value may first be taken for expired, given how the machines' clocks have jumped. The slowest clock may
 * have set the expiry, at any moment of the put, and the fastest may judge it. A request judges by what the clock said when it
 * began, which may be before the clock was set back and the put came.
 */
export function earliestExpiryAmong(machines, operations) {
  const stretches = machines.flatMap(({ skews }) =>
    skews.map(({ atMs, skewMs }, i) => ({ fromMs: atMs, toMs: skews[i + 1]?.atMs ?? Infinity, skewMs })),
  );
  return ({ key, group, beganMs, endedMs, outcome, ttlMs }) => {
    const since = stretches.filter(({ toMs }) => toMs >= beganMs);
    const during = since.filter(({ fromMs }) => outcome !== 'ok' || fromMs <= endedMs);
    // Wall clocks are rounded down, once when they are read and once for the expiry.
    const expiry = Math.min(...during.map(({ fromMs, skewMs }) => Math.max(fromMs, beganMs) + skewMs)) + ttlMs - 2;
    const underWay = operations.filter(
      (one) =>
        one.key === key &&
        one.group === group &&
        one.kind !== 'put' &&
        one.endedMs >= beganMs &&
        one.endedMs < Infinity,
    );
    const wasSetBack = ({ toMs, skewMs }) =>
      toMs < beganMs && toMs + skewMs >= expiry && underWay.some((one) => one.beganMs <= toMs);
    if (stretches.some(wasSetBack)) return beganMs;
    const reached = since.map(({ fromMs, toMs, skewMs }) => {
      const atMs = Math.max(fromMs, beganMs, expiry - skewMs);
      return atMs <= toMs ? atMs : Infinity;
    });
    return Math.min(...reached);
  };
}
