// One term, with the triples that it is in.

import * as api from "./api.js";
import { showResolved } from "./as_of.js";
import { byId, count, failure, html, notice, onEntry, setEntry } from "./dom.js";
import { graph } from "./graph.js";
import { table } from "./links.js";
import { go, place } from "./place.js";
import { describe, legible, parseTerm, parseTyped, pattern, spell } from "./terms.js";

/** For each role. One more is asked for, to learn whether there are more. */
const MAX_TRIPLES = 100;
const MAX_SHOWN = 2000;
const LABEL = /[#/](label|prefLabel|name|title)$/;
const ROLES = [
  { title: "As subject", position: "?s", others: "?p ?o", columns: ["predicate", "object"] },
  { title: "As predicate", position: "?p", others: "?s ?o", columns: ["subject", "object"] },
  { title: "As object", position: "?o", others: "?s ?p", columns: ["subject", "predicate"] },
];
const KINDS = { iri: "IRI", name: "name", cid: "CID", blank: "blank node", literal: "literal", number: "literal" };

let running = null;
/** Draws the graph that is on show for the panel's present width. */
let redraw = null;

const select = (term, { position, others }) => `SELECT ${others} WHERE { ${pattern(term, position)} }`;

/** For each role, the pairs of terms that complete a triple. It is one query, so one snapshot. */
async function neighbours(term, asOf, signal) {
  const possible = { iri: ROLES, blank: [ROLES[0], ROLES[2]], literal: [ROLES[2]] }[term.kind];
  const parts = possible.map((role) => `{ ${select(term, role)} LIMIT ${MAX_TRIPLES + 1} }`);
  const text = `SELECT ?s ?p ?o WHERE { ${parts.join(" UNION ")} }`;
  const { tx, rows, more } = await api.query(text, { asOf, signal });
  showResolved(asOf, tx);
  const order = (pair) => pair.map(({ value }) => value.slice(0, 200)).join(" ");
  const byRole = ROLES.map((_, index) => rows
    .filter((row) => !row[index])
    .map((row) => row.filter(Boolean))
    .sort((a, b) => order(a).localeCompare(order(b), "en", { numeric: true })));
  return { tx, byRole, more };
}

function heading(term, outgoing) {
  const { kind, main } = describe(term);
  const labels = outgoing.filter(([p, o]) => LABEL.test(p.value) && o.kind === "literal").map(([, o]) => o);
  const label = labels.find(({ language }) => language && navigator.language.startsWith(language)) ?? labels[0];
  return html("div", { class: "subject" },
    html("h3", {}, html("bdi", {}, legible(label?.value || main, 80)), html("small", {}, KINDS[kind])),
    html("code", {}, legible(spell(term), MAX_SHOWN)));
}

function listing(term, role, pairs, wasCut) {
  const shown = pairs.slice(0, MAX_TRIPLES);
  const more = wasCut || pairs.length > MAX_TRIPLES;
  const all = () => go({ query: select(term, role) });
  return html("div", { class: "role" },
    html("h4", {}, role.title,
      html("span", { class: "note" }, (more ? "first " : "") + count(shown.length, "triple")),
      html("button", { type: "button", class: "quiet", click: all }, "Open as query")),
    table(role.columns, shown));
}

function view(term, { tx, byRole, more }) {
  const [outgoing, uses, incoming] = byRole;
  if (byRole.every((pairs) => !pairs.length)) {
    return [heading(term, []), notice("No triples", `Nothing mentions this term as of transaction ${tx}.`)];
  }
  const figure = html("figure");
  redraw = () => figure.replaceChildren(graph(term, { outgoing, uses, incoming }, byId("around").clientWidth));
  redraw();
  const lists = ROLES.map((role, index) => byRole[index].length && listing(term, role, byRole[index], more));
  return [heading(term, outgoing), figure, ...lists.filter(Boolean)];
}

/** Shows the place's term. */
export async function explore() {
  running?.abort();
  const { signal } = (running = new AbortController());
  let content = [notice("Follow the links", "Click any term in a result, or type one above, to see its neighbours.")];
  let title = "Tercet";
  if (place.term) {
    byId("explorer").ariaBusy = true;
    try {
      const term = parseTerm(place.term);
      title = `${legible(describe(term).main, 60)} · Tercet`;
      content = view(term, await neighbours(term, place.as_of, signal));
    } catch (error) {
      content = [failure({ title: error.title ?? "That is not a term", message: error.message })];
    }
  }
  if (signal.aborted) return;
  document.title = title;
  byId("explorer").ariaBusy = false;
  byId("around").replaceChildren(...content);
  byId("around").scrollTop = 0;
}

export function startExplorer() {
  onEntry(byId("wanted"), (text) => {
    if (!go({ term: text && spell(parseTyped(text)) })) explore();
    setEntry(byId("wanted"), "");
  });
  addEventListener("resize", () => redraw?.());
}
