// Judges keys with conditional writes and increments. Their answers depend on what they found, so the zones of
// src/drill/linearizability.ts do not apply, and this searches for an order (Wing and Gong, with Lowe's memo).
// The search branches on writes alone, and the workload keeps few of a key's writes open or in doubt at once.

const VERSION_DIGITS = 26;

const isWrite = ({ kind }) => kind !== 'get' && kind !== 'scan';
const mayHaveWritten = (operation) =>
  isWrite(operation) && operation.outcome !== 'failed' && !operation.answer?.refusal;

/**
 * Explains what is wrong with one key's operations, or gives `undefined`. `earliestExpiry(put)` is the time from which
 * that put's value may be taken for expired.
 */
export function firstViolation(operations, earliestExpiry) {
  const relevant = operations.filter((one) => one.outcome === 'ok' || mayHaveWritten(one));
  const [summary, involved] = versionFault(relevant) ?? orderFault(relevant, earliestExpiry) ?? [];
  return summary && [`"${operations[0].key}": ${summary}`, ...involved.map(describe)].join('\n  ');
}

/** A put that a port folded into a later one is told that one's version with a suffix. */
const storedVersionOf = ({ answer }) => answer.version.slice(0, VERSION_DIGITS);

/** A version names one write and its value, and versions only rise, so none comes back. */
function versionFault(operations) {
  const versioned = operations.filter(({ answer }) => answer?.version);
  const valueOf = ({ kind, value, answer }) => (kind === 'put' ? value : answer.value);
  for (const one of versioned) {
    for (const other of versioned) {
      const isSame = one !== other && one.answer.version === other.answer.version;
      if (isSame && valueOf(one) !== valueOf(other)) return ['two values have one version', [one, other]];
      if (one.ended < other.began && storedVersionOf(other) < storedVersionOf(one))
        return ['a version fell', [one, other]];
    }
  }
  return undefined;
}

/**
 * What the key holds after the operation, or `null` if its answer does not fit. Absent is `undefined`. A write that told
 * nobody its version takes the one that the first get shows.
 */
export function apply(operation, held) {
  const { kind, answer, ifAbsent, ifVersion } = operation;
  if (kind === 'scan') return answer.listed === (held !== undefined) ? held : null;
  if (kind === 'get') {
    if (answer.value !== held?.value || (held?.version ?? answer.version) !== answer.version) return null;
    return held && !held.version ? { ...held, version: answer.version } : held;
  }
  const isMet = ifAbsent ? !held : ifVersion === undefined || ifVersion === held?.version;
  const sum = kind === 'increment' ? Number(held?.value ?? 0) + operation.by : 0;
  const refusal = Number.isNaN(sum) ? 'WRONG_TYPE' : isMet ? undefined : 'CONFLICT';
  if (answer && answer.refusal !== refusal) return null;
  if (refusal) return held;
  if (kind === 'delete') return undefined;
  if (kind === 'put')
    return { value: operation.value, version: answer?.version, ttlFrom: operation.ttlMs && operation };
  return answer && answer.value !== String(sum) ? null : { value: String(sum), ttlFrom: held?.ttlFrom };
}

/** A write of unknown outcome may take effect at any time after it began, or never. */
function orderFault(operations, earliestExpiry) {
  const answered = operations.filter(({ outcome }) => outcome === 'ok');
  const unknown = operations.filter(({ outcome }) => outcome === 'unknown');
  const expiries = new Map(operations.filter(({ ttlMs }) => ttlMs).map((put) => [put, earliestExpiry(put)]));
  /** For each state, the sets of unknown writes that were spent to reach it. Spending more of them cannot help. */
  const tried = new Map();
  let stuckAt;

  function search(first, placed, spent, held) {
    for (; placed & 1n; placed >>= 1n) first++;
    if (first === answered.length) return true;
    const state = `${first} ${placed} ${held?.value} ${held?.version} ${held?.ttlFrom?.began}`;
    const earlier = tried.get(state) ?? [];
    if (earlier.some((fewer) => (fewer & spent) === fewer)) return false;
    tried.set(state, [...earlier, spent]);

    // Whatever comes next must have begun before the first of the remaining answers.
    const candidates = [];
    let due = answered[first];
    for (let at = first; answered[at]?.began < due.ended; at++) {
      if (placed & (1n << BigInt(at - first))) continue;
      candidates.push(at);
      if (answered[at].ended < due.ended) due = answered[at];
    }
    if (!(stuckAt?.ended > due.ended)) stuckAt = due;
    const mayExpire = expiries.get(held?.ttlFrom) <= due.endedMs;

    // A scan that takes a value for expired leaves it as it is, for a slower clock to read.
    const after = (at) => (answered[at].kind === 'scan' && mayExpire ? held : apply(answered[at], held));
    const place = (at, next) => next !== null && search(first, placed | (1n << BigInt(at - first)), spent, next);
    // What only reads, and fits now, loses nothing by going first. So open reads do not multiply the states.
    const reader = candidates.find((at) => !mayHaveWritten(answered[at]) && after(at) === held);
    if (reader !== undefined) return place(reader, held);
    if (candidates.some((at) => place(at, after(at)))) return true;
    if (mayExpire && search(first, placed, spent, undefined)) return true;
    return unknown.some((write, at) => {
      const bit = 1n << BigInt(at);
      return write.began < due.ended && !(spent & bit) && search(first, placed, spent | bit, apply(write, held));
    });
  }

  if (search(0, 0n, 0n, undefined)) return undefined;
  const before = operations.filter(({ began }) => began < stuckAt.ended);
  const shown = before.filter((one, at) => at >= before.length - 20 || one.outcome === 'unknown');
  return [
    `no order of its operations explains the ${stuckAt.kind} that ended at ${stuckAt.endedMs.toFixed(1)} ms`,
    shown,
  ];
}

/** One line, as in `1203.4 to 1210.0 ms  10.0.0.2  increment "k" {"by":3} -> {"value":"17"}`. */
export function describe(operation) {
  const { kind, key, value, by, ttlMs, ifAbsent, ifVersion, client, answer, outcome, error, beganMs, endedMs } =
    operation;
  const asked = `${kind} "${key}" ${JSON.stringify({ value, by, ttlMs, ifAbsent, ifVersion })}`.replace(' {}', '');
  const told = answer ? JSON.stringify(answer) : `${outcome} (${error ?? 'no answer'})`;
  return `${beganMs.toFixed(1)} to ${endedMs.toFixed(1)} ms  ${client}  ${asked} -> ${told}`;
}
