// The editor: a transparent textarea over a coloured copy of its text.

import { byId, html } from "./dom.js";

const EXAMPLES = {
  "Some triples": "SELECT ?subject ?predicate ?object\nWHERE { ?subject ?predicate ?object }\nLIMIT 100",
  "Classes by size": `SELECT ?class (COUNT(*) AS ?members)
WHERE { ?thing a ?class }
GROUP BY ?class
ORDER BY DESC(?members)`,
  "Predicates by use": `SELECT ?predicate (COUNT(*) AS ?triples)
WHERE { ?subject ?predicate ?object }
GROUP BY ?predicate
ORDER BY DESC(?triples)`,
  "Search labels": `PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#>
SELECT ?thing ?label
WHERE {
  ?thing rdfs:label ?label
  FILTER CONTAINS(LCASE(?label), "dante")
}
LIMIT 100`,
  "Ask yes or no": "ASK { ?thing a ?class }",
  "Construct a graph": "CONSTRUCT WHERE { ?thing a ?class }\nLIMIT 100",
  "Insert triples": `PREFIX : <http://example.org/>
PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#>
INSERT DATA {
  :dante a :Poet ; rdfs:label "Dante Alighieri" ; :born 1265 .
  :commedia a :Poem ; :author :dante .
}`,
};

/** Colouring runs on every key, so a longer text stays plain. */
const MAX_COLOURED = 20_000;
const TOKEN = new RegExp([
  /(?<comment>#.*)/,
  /(?<iri><[^<>"\s]*>|(?:\b[a-z][\w-]*)?:[\w-]*)/,
  /(?<literal>"""[^]*?"""|"(?:[^"\\\n]|\\.)*"(?:@[\w-]+)?|'(?:[^'\\\n]|\\.)*')/,
  /(?<variable>[?$][\p{L}\d_]+)/,
  /(?<number>\d[\d.]*)/,
  /(?<keyword>\w+)/,
  /[^]/,
].map((part) => part.source).join("|"), "giu");

const editor = byId("editor");

export function isUpdate(text) {
  const prologue = /\s+|#[^\r\n]*|BASE|PREFIX|[^\s:<#{]*:|<[^>]*>/iy;
  let start = 0;
  while (prologue.test(text)) start = prologue.lastIndex;
  return /^(INSERT|DELETE|WITH|LOAD|CLEAR|DROP|CREATE|ADD|MOVE|COPY)/i.test(text.slice(start));
}

function coloured({ 0: text, groups }) {
  const kind = Object.keys(groups).find((name) => groups[name]);
  return kind ? html("span", { class: kind }, text) : text;
}

function paint() {
  const text = editor.value;
  const pieces = text.length > MAX_COLOURED ? [text] : [...text.matchAll(TOKEN)].map(coloured);
  // Without the last piece, an empty last line would have no height.
  byId("colours").replaceChildren(...pieces, "\n");
  byId("run-label").textContent = isUpdate(text) ? "Run update" : "Run";
}

export function setText(text) {
  if (editor.value !== text) editor.value = text;
  paint();
}

export function showExample(name) {
  editor.focus();
  editor.select();
  // Unlike setting the value, this lets Undo bring a draft back.
  document.execCommand("insertText", false, EXAMPLES[name]);
  setText(EXAMPLES[name]);
}

export function startEditor(run) {
  const examples = byId("examples");
  examples.append(...Object.keys(EXAMPLES).map((name) => html("option", {}, name)));
  examples.addEventListener("change", () => {
    showExample(examples.value);
    examples.value = "";
  });
  // On a closed list an arrow would choose at once, and only the first example could be reached.
  examples.addEventListener("keydown", (event) => {
    if (event.key !== "ArrowDown" || !examples.showPicker) return;
    event.preventDefault();
    examples.showPicker();
  });
  editor.addEventListener("input", paint);
  byId("run").addEventListener("click", () => run(editor.value));
  addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey) || event.target.closest("a")) return;
    event.preventDefault();
    if (!event.repeat) run(editor.value);
  });
  setText(Object.values(EXAMPLES)[0]);
}
