// Runs what the editor holds, and shows the outcome.

import * as api from "./api.js";
import { showResolved } from "./as_of.js";
import { byId, count, failure, html, notice, number } from "./dom.js";
import { showExample } from "./editor.js";
import { table } from "./links.js";

const MAX_ROWS = 1000;

/** The request under way. */
let running = null;
let storeIsEmpty = false;
const welcome = html("div", { class: "notice" });

function show(content, summary = "") {
  byId("answer").replaceChildren(content);
  byId("answer").scrollTo(0, 0);
  byId("summary").textContent = summary;
}

function setRunning(request) {
  running = request;
  if (!request && document.activeElement === byId("cancel")) byId("run").focus();
  byId("cancel").hidden = !request;
  byId("results").ariaBusy = Boolean(request);
}

/** Shows what `work` returns, unless it is cancelled or another request takes its place. */
async function attempt(work, { isUpdate = false } = {}) {
  running?.abort();
  const request = Object.assign(new AbortController(), { isUpdate });
  setRunning(request);
  byId("summary").textContent = "Running…";
  const started = performance.now();
  const outcome = await work(request.signal).catch((error) => ({ error }));
  if (running !== request) return;
  setRunning(null);
  if (!outcome.error) {
    const elapsed = `${number(Math.round(performance.now() - started))} ms`;
    show(outcome.content, [...outcome.facts, elapsed].join(" · "));
  } else if (request.signal.aborted) {
    show(notice("Cancelled", isUpdate && "The update may or may not have been committed."), "Cancelled");
  } else {
    show(failure(outcome.error), "Failed");
  }
}

/** An update's outcome must be seen, so nothing but Cancel interrupts it. */
export const isUpdating = () => Boolean(running?.isUpdate);

export function runQuery(text, asOf) {
  return attempt(async (signal) => {
    const onRows = (rows) => (byId("summary").textContent = `Running… ${count(rows, "row")} so far`);
    const answer = await api.query(text, { asOf, maxRows: MAX_ROWS, signal, onRows });
    const { tx, truth, columns, rows, more, isGraph } = answer;
    showResolved(asOf, tx);
    const when = `as of transaction ${tx}`;
    if (!columns) return { content: notice(truth ? "Yes" : "No", `The answer is ${truth}.`), facts: [when] };
    const size = count(rows.length, isGraph ? "triple" : "row");
    const rest = "There are more. Page with LIMIT and OFFSET, or get them all with tercet sparql.";
    const content = rows.length
      ? html("div", {}, table(columns, rows), more && html("p", { class: "note more" }, rest))
      : notice("No matches", asOf ? `Nothing matched ${when}.` : "Nothing in the store matches this query.");
    return { content, facts: [more ? `First ${size} only` : size, when] };
  });
}

export function runUpdate(text) {
  return attempt(async (signal) => {
    const tx = await api.update(text, signal);
    const content = notice("Update done", `Its effects are in the store as of transaction ${tx}.`);
    return { content, facts: [`transaction ${tx}`] };
  }, { isUpdate: true });
}

/** Shows a notice, or else the welcome, in place of any answer. */
export function showIdle(content = welcome) {
  running?.abort();
  setRunning(null);
  show(content);
}

function greet() {
  const code = (text) => html("code", {}, text);
  const example = () => showExample("Insert triples");
  welcome.replaceChildren(...(storeIsEmpty
    ? [html("strong", {}, "This store is empty"),
      html("p", {}, "Load a file with ", code("tercet load FILE"), ", or write a few triples from here."),
      html("button", { type: "button", click: example }, "Show an example update")]
    : [html("strong", {}, "Run a query"),
      html("p", {}, "Write SPARQL above or pick an example, then press ", code("Ctrl+Enter"), ".")]));
}

export function setStoreIsEmpty(isEmpty) {
  if (storeIsEmpty === isEmpty) return;
  storeIsEmpty = isEmpty;
  greet();
}

export function startResults() {
  byId("cancel").addEventListener("click", () => running?.abort());
  addEventListener("keydown", ({ key }) => key === "Escape" && !isUpdating() && running?.abort());
  greet();
}
