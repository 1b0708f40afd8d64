// Where the user is: a query, a term and a moment. It lives in the address, after the #, so that
// back, forward and shared links work and no stored text reaches a proxy's log.

/** Anything longer stays out of the address, and is kept only in this tab's history. */
const MAX_IN_ADDRESS = 16_000;
const NOWHERE = { query: "", term: "", as_of: "" };

export let place = NOWHERE;
let listener;

export function address(fields) {
  const fits = ([, value]) => value && value.length <= MAX_IN_ADDRESS;
  return `#${new URLSearchParams(Object.entries(fields).filter(fits))}`;
}

function arrive() {
  const before = place;
  const given = new URLSearchParams(location.hash.slice(1));
  const fields = Object.keys(NOWHERE).map((name) => [name, given.get(name) ?? ""]);
  place = history.state ?? Object.fromEntries(fields);
  listener((name) => before === NOWHERE || before[name] !== place[name]);
}

/** Moves, if the changes change anything, and says whether they did. */
export function go(changes, { replace = false } = {}) {
  if (Object.keys(changes).every((name) => changes[name] === place[name])) return false;
  const next = { ...place, ...changes };
  history[replace ? "replaceState" : "pushState"](next, "", address(next));
  arrive();
  return true;
}

/** Calls `onMove` now and after each move, with a function that tells whether a field changed. */
export function follow(onMove) {
  listener = onMove;
  addEventListener("popstate", arrive);
  arrive();
}
