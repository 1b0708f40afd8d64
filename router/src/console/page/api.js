// Talks to the router.

import { parseTerm } from "./terms.js";

/** A term can have 16 MiB, so a bound on rows alone would not bound memory. */
const MAX_CHARACTERS = 32 << 20;
/** Formats with a row on each line, so that reading can stop at any row. */
const ACCEPT = "text/tab-separated-values, application/n-triples";
/** Begins the line in which the router says why it gives up an answer. */
const LAST_WORD = '"\0ERROR: ';

const TITLES = {
  400: "The request is not valid",
  401: "The token is not accepted",
  403: "That is not allowed",
  409: "The update met a conflict",
  410: "That history is no longer kept",
  422: "The request was refused",
  503: "The cluster is unavailable",
  504: "Time ran out",
};

const problem = (title, message) => Object.assign(new Error(message), { title });

/** Every request of the page goes through here. Paths are relative, to work behind a proxy's prefix. */
async function request(path, options, ifInDoubt = "") {
  // The browser adds the token that it was given. It refuses to fetch an address that holds one.
  const url = Object.assign(new URL(path, location.href), { username: "", password: "" });
  const response = await fetch(url, options).catch(() => {
    throw problem("The router does not answer", ifInDoubt || "Check that it is running.");
  });
  if (response.ok) return response;
  const cause = await response.text().catch(() => "");
  const doubt = response.headers.get("Tercet-Outcome") === "not-committed" ? "" : ifInDoubt;
  throw problem(TITLES[response.status] ?? `Error ${response.status}`, (cause + doubt).trim());
}

export async function status() {
  return (await request("status", { signal: AbortSignal.timeout(15_000) })).json();
}

/** Returns the transaction. */
export async function update(body, signal) {
  const headers = { "Content-Type": "application/sparql-update" };
  const doubt = "The update may or may not have been committed.";
  const response = await request("sparql", { method: "POST", headers, body, signal }, doubt);
  return response.headers.get("Tercet-Tx");
}

/**
 * Runs a query, which the server never takes for an update. The answer has `tx`, and either `truth`
 * or `columns` and `rows` of terms. `more` says that reading stopped before the end.
 */
export async function query(body, { asOf, maxRows, signal, onRows }) {
  const headers = { "Content-Type": "application/sparql-query", Accept: ACCEPT };
  const path = asOf ? `sparql?as_of=${encodeURIComponent(asOf)}` : "sparql";
  const response = await request(path, { method: "POST", headers, body, signal });
  const isGraph = response.headers.get("Content-Type").startsWith("application/n-triples");
  const answer = { tx: response.headers.get("Tercet-Tx"), isGraph, rows: [], more: false };
  if (isGraph) answer.columns = ["subject", "predicate", "object"];

  let characters = 0;
  for await (const line of lines(response)) {
    if (answer.columns) {
      if (answer.rows.length === maxRows || characters > MAX_CHARACTERS) return { ...answer, more: true };
      characters += line.length;
      const cells = isGraph ? splitTriple(line) : line.split("\t");
      answer.rows.push(cells.map((cell) => (cell ? parseTerm(cell) : null)));
      onRows?.(answer.rows.length);
    } else if (line === "true" || line === "false") {
      answer.truth = line === "true";
    } else {
      answer.columns = line.split("\t").map((variable) => variable.slice(1));
    }
  }
  return answer;
}

function splitTriple(line) {
  const [subject, predicate] = line.split(" ", 2);
  return [subject, predicate, line.slice(subject.length + predicate.length + 2, -" .".length)];
}

async function* lines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  const breakOff = (cause) => {
    throw problem("The answer broke off before its end", cause);
  };
  const read = () => reader.read().catch(() => breakOff("The connection to the router was lost."));
  try {
    // The line before a last word may be half a row, so each waits until the next has ended.
    let [held, rest] = [[], ""];
    for (let chunk = await read(); !chunk.done; chunk = await read()) {
      const pieces = chunk.value.split("\n");
      pieces[0] = rest + pieces[0];
      rest = pieces.pop();
      for (const line of pieces) {
        if (line.startsWith(LAST_WORD)) breakOff(line.slice(LAST_WORD.length));
        yield* held;
        held = [line];
      }
    }
    yield* held;
    if (rest) yield rest;
  } finally {
    // Hanging up is what stops the router's work.
    reader.cancel().catch(() => {});
  }
}
