/** The first name that one object of this valid JSON has twice. `JSON.parse` would keep only the last of its values. */
export function repeatedMember(json: string): string | undefined {
  const objects: (Set<string> | undefined)[] = [];
  let [start, end] = [0, 0];
  for (let at = 0; at < json.length; at++) {
    const char = json[at];
    if (char === '{') objects.push(undefined);
    else if (char === '}') objects.pop();
    else if (char === '"') [start, end] = [at, (at = closingQuote(json, at))];
    else if (char === ':') {
      const name = JSON.parse(json.slice(start, end + 1)) as string;
      const names = (objects[objects.length - 1] ??= new Set());
      if (names.has(name)) return name;
      names.add(name);
    }
  }
  return undefined;
}

function closingQuote(json: string, opening: number): number {
  for (let at = json.indexOf('"', opening + 1); ; at = json.indexOf('"', at + 1)) {
    let backslashes = 0;
    while (json[at - 1 - backslashes] === '\\') backslashes++;
    if (backslashes % 2 === 0) return at;
  }
}
