// Terms: read from text, written into queries, and shortened for people.
//
// A term is { kind: "iri" | "blank" | "literal", value, language, datatype }. Only `parseTerm` makes
// one, and it checks every part that `spell` does not escape. So no term can change a query's shape.

const XSD = "http://www.w3.org/2001/XMLSchema#";
const NAME = "urn:tercet:name:";
const CID = "urn:tercet:cid:";
const WELL_KNOWN = [
  ["rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"],
  ["rdfs", "http://www.w3.org/2000/01/rdf-schema#"],
  ["owl", "http://www.w3.org/2002/07/owl#"],
  ["skos", "http://www.w3.org/2004/02/skos/core#"],
  ["foaf", "http://xmlns.com/foaf/0.1/"],
  ["xsd", XSD],
];
const BARE_LITERALS = [
  ["boolean", /^(true|false)$/],
  ["integer", /^[+-]?\d+$/],
  ["decimal", /^[+-]?\d*\.\d+$/],
  ["double", /^[+-]?(\d+\.?\d*|\.\d+)e[+-]?\d+$/i],
];
const ESCAPES = { t: "\t", b: "\b", n: "\n", r: "\r", f: "\f" };

let prefixes = new Map(WELL_KNOWN);

/** Shortens IRIs as this query does, from now on. */
export function usePrefixesOf(query) {
  const declared = [...query.matchAll(/\bPREFIX\s+([\w.-]*):\s*<([^<>\s]+)>/gi)];
  prefixes = new Map([...WELL_KNOWN, ...declared.map(([, prefix, iri]) => [prefix, iri])]);
}

const unescape = (text) =>
  text.replace(/\\(u[\da-fA-F]{4}|U[\da-fA-F]{8}|.)/g, (_, code) =>
    code.length > 1 ? String.fromCodePoint(parseInt(code.slice(1), 16)) : (ESCAPES[code] ?? code));

function parseIri(text) {
  const iri = unescape(text.slice(1, -1));
  if (!text.endsWith(">") || /[\0- <>"{}|^`\\]/.test(iri)) {
    throw new Error('An IRI holds no spaces and none of < > " { } | ^ ` \\.');
  }
  return iri;
}

/** Reads N-Triples syntax, or a bare number or boolean. */
export function parseTerm(text) {
  if (text.startsWith("<")) return { kind: "iri", value: parseIri(text) };
  if (text.startsWith("_:")) return { kind: "blank", value: text.slice(2) };
  const end = text.lastIndexOf('"');
  if (text.startsWith('"') && end > 0) {
    const literal = { kind: "literal", value: unescape(text.slice(1, end)) };
    const suffix = text.slice(end + 1);
    if (!suffix) return literal;
    if (/^@[a-z][a-z\d-]*$/i.test(suffix)) return { ...literal, language: suffix.slice(1) };
    if (suffix.startsWith("^^<")) return { ...literal, datatype: parseIri(suffix.slice(2)) };
  }
  const type = bareType(text);
  if (type) return { kind: "literal", value: text, datatype: type };
  throw new Error('Write a term like <http://example.org/a>, _:b, "text", "text"@en or 12.');
}

function bareType(text) {
  const found = BARE_LITERALS.find(([, form]) => form.test(text));
  return found && XSD + found[0];
}

/** Reads what a person types: also a prefixed name, a bare IRI, a plain name or `cid:HEX`. */
export function parseTyped(text) {
  if (/^(<|"|_:)/.test(text) || bareType(text)) return parseTerm(text);
  const [, prefix, rest] = /^([a-z][\w+.-]*|):(.*)$/is.exec(text) ?? [];
  if (prefix === undefined) {
    const hex = (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`;
    return parseTerm(`<${NAME}${encodeURIComponent(text).replace(/[!'()*]/g, hex)}>`);
  }
  const namespace = prefix === "cid" ? CID : prefixes.get(prefix);
  return parseTerm(`<${namespace ? namespace + rest : text}>`);
}

const codePoint = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;

function quote(text) {
  // SPARQL lets a parser undo \u before it finds the strings, so no backslash is left before a u.
  const escaped = text.replace(/\\[uU]|[\\"\n\r]/g, ([first, u]) =>
    `\\${{ "\n": "n", "\r": "r" }[first] ?? first}${u ? codePoint(u) : ""}`);
  return `"${escaped}"`;
}

/** The term in N-Triples syntax. */
export function spell({ kind, value, language, datatype }) {
  if (kind === "iri") return `<${value}>`;
  if (kind === "blank") return `_:${value}`;
  return quote(value) + (language ? `@${language}` : datatype ? `^^<${datatype}>` : "");
}

/** A triple pattern with the term in place of one of ?s, ?p and ?o. */
export function pattern(term, position) {
  const triple = (text) => ["?s", "?p", "?o"].map((one) => (one === position ? text : one)).join(" ");
  if (term.kind !== "blank") return triple(spell(term));
  // In a query a blank node is a variable, so the stored one is named by its CID.
  return `BIND(IRI(CONCAT("${CID}", SHA256(${quote(spell(term))}))) AS ?node) ${triple("?node")}`;
}

/** Text cut to a length, with the characters that would hide or reorder other text spelt out. */
export function legible(text, length) {
  const cut = text.length > length ? `${text.slice(0, length).replace(/[\ud800-\udbff]$/, "")}…` : text;
  return cut.replace(/[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, codePoint);
}

/** How to show a term: its `main` part, between a quieter `before` and `after`. */
export function describe(term) {
  const { kind, value, language, datatype } = term;
  if (kind === "blank") return { kind, before: "_:", main: value };
  if (kind === "iri") return describeIri(value);
  if (datatype && datatype === bareType(value)) return { kind: "number", main: value };
  const type = datatype && describeIri(datatype);
  const after = language ? `@${language}` : type && (type.before ?? "") + type.main;
  return { kind, main: value || '""', after };
}

function describeIri(iri) {
  if (iri.startsWith(CID)) return { kind: "cid", before: "cid:", main: iri.slice(CID.length) };
  if (iri.startsWith(NAME)) {
    try {
      return { kind: "name", main: decodeURIComponent(iri.slice(NAME.length)) };
    } catch {
      // A query can make such an IRI out of bytes that are not text. It is shown as it is.
    }
  }
  const split = Math.max(...[..."/#:"].map((mark) => iri.lastIndexOf(mark, iri.length - 2))) + 1;
  const [namespace, main] = [iri.slice(0, split), iri.slice(split)];
  const known = [...prefixes].findLast(([, other]) => other === namespace);
  return { kind: "iri", before: known ? `${known[0]}:` : namespace, main };
}
