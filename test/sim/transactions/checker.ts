// Judges a history over a few keys for strict serializability: one order of all operations must explain what each read, and
// put each after all that were answered before it began. It searches for that order, as the checker of single keys does.
//
// An operation has `reads` and `writes`, which map keys to values or to `null`. A listing reads `true` for any value.

const hasWrites = ({ writes }) => Object.keys(writes).length > 0;
const fits = ({ reads }, state) =>
  Object.entries(reads).every(([key, value]) =>
    value === true ? Boolean(state[key]) : (state[key] ?? null) === value,
  );

/** Explains what is wrong, or gives `undefined`. `earliestExpiry(write)` is when its values may first be taken for expired. */
export function firstViolation(operations, earliestExpiry = () => Infinity) {
  const answered = operations.filter(({ outcome }) => outcome === 'ok');
  // One of unknown outcome may take effect at any time after it began, or never.
  const unknown = operations.filter((one) => one.outcome === 'unknown' && hasWrites(one));
  const expiries = new Map(
    operations.flatMap((one) =>
      one.ttlMs ? Object.values(one.writes).flatMap((value) => (value ? [[value, earliestExpiry(one)]] : [])) : [],
    ),
  );
  const keys = [...new Set(operations.flatMap(({ writes }) => Object.keys(writes)))];
  /** For each state, the sets of unknown writes that were spent to reach it. Spending more of them cannot help. */
  const tried = new Map();
  let stuckAt;

  function search(first, placed, spent, state) {
    for (; placed & 1n; placed >>= 1n) first++;
    if (first === answered.length) return true;
    const name = `${first} ${placed} ${keys.map((key) => state[key])}`;
    const earlier = tried.get(name) ?? [];
    if (earlier.some((fewer) => (fewer & spent) === fewer)) return false;
    tried.set(name, [...earlier, spent]);

    // Whatever comes next must have begun before the first of the remaining answers.
    const candidates = [];
    let due = answered[first];
    for (let at = first; answered[at]?.began < due.ended; at++) {
      if (placed & (1n << BigInt(at - first))) continue;
      if (fits(answered[at], state)) candidates.push(at);
      if (answered[at].ended < due.ended) due = answered[at];
    }
    if (!(stuckAt?.ended > due.ended)) stuckAt = due;

    const place = (at) =>
      search(first, placed | (1n << BigInt(at - first)), spent, { ...state, ...answered[at].writes });
    // What only reads, and fits now, loses nothing by going first.
    const reader = candidates.find((at) => !hasWrites(answered[at]));
    if (reader !== undefined) return place(reader);
    const expire = (key) =>
      expiries.get(state[key]) <= due.endedMs && search(first, placed, spent, { ...state, [key]: null });
    const spend = (write, at) =>
      write.began < due.ended &&
      !(spent & (1n << BigInt(at))) &&
      search(first, placed, spent | (1n << BigInt(at)), { ...state, ...write.writes });
    return candidates.some(place) || keys.some(expire) || unknown.some(spend);
  }

  if (search(0, 0n, 0n, {})) return versionFault(answered);
  const before = operations.filter(({ began }) => began < stuckAt.ended);
  const shown = before.filter((one, at) => at >= before.length - 25 || one.outcome === 'unknown');
  return explain(
    `no order of the operations explains the ${stuckAt.kind} that ended at ${stuckAt.endedMs.toFixed(1)} ms`,
    shown,
  );
}

/** Each value is written once, so it shows one version, whatever intents come and go. `versions` maps values to them. */
function versionFault(operations) {
  const first = new Map();
  for (const one of operations) {
    for (const [value, version] of Object.entries(one.versions ?? {})) {
      const other = first.get(value) ?? first.set(value, one).get(value);
      if (other.versions[value] !== version) return explain(`${value} has two versions`, [other, one]);
    }
  }
  return undefined;
}

const explain = (summary, operations) => [summary, ...operations.map(describe)].join('\n  ');

export function describe({ kind, reads, writes, ttlMs, client, outcome, error, beganMs, endedMs }) {
  const told = outcome === 'ok' ? JSON.stringify(reads) : `${outcome} (${error ?? 'no answer'})`;
  return `${beganMs.toFixed(1)} to ${endedMs.toFixed(1)} ms  ${client}  ${kind} ${JSON.stringify({ ...writes, ttlMs })} -> ${told}`;
}
