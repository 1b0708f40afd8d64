// Terms as links to the explorer, and tables of them. A stored IRI is never a link's target.

import { byId, html } from "./dom.js";
import { address, go, place } from "./place.js";
import { describe, legible, spell } from "./terms.js";

const MAX_SHOWN = 300;
const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

/** The attributes that make an HTML or SVG link open a term. */
export function opens(term) {
  const spelling = spell(term);
  const click = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    const explorer = byId("explorer");
    // The link is about to be replaced, and the focus would be lost with it.
    if (explorer.contains(event.target)) explorer.focus({ preventScroll: true });
    go({ term: spelling });
    explorer.scrollIntoView({ block: "nearest" });
  };
  return { href: address({ term: spelling, as_of: place.as_of }), click };
}

function link(term) {
  const { kind, before, main, after } = describe(term);
  const part = (text, role) => text && html("span", { class: role }, legible(text, MAX_SHOWN));
  const title = legible(spell(term), MAX_SHOWN);
  return html("a", { ...opens(term), class: `term ${kind}`, title, tabindex: -1 },
    part(before, "before"), part(main, "main"), part(after, "after"));
}

/** A table of terms. It is one stop for Tab, and the arrow keys move within it. */
export function table(columns, rows) {
  const heads = columns.map((name) => html("th", { scope: "col" }, name));
  const line = (row) => html("tr", {}, row.map((term) => html("td", {}, term && link(term))));
  const body = html("tbody", { keydown: step }, rows.map(line));
  let stop = body.querySelector("a");
  if (stop) stop.tabIndex = 0;
  body.addEventListener("focusin", ({ target }) => {
    stop.tabIndex = -1;
    stop = target;
    stop.tabIndex = 0;
  });
  return html("table", { class: "terms" }, html("thead", {}, html("tr", {}, heads)), body);
}

function step(event) {
  if (!ARROWS[event.key] || event.altKey || event.metaKey) return;
  event.preventDefault();
  const [down, right] = ARROWS[event.key];
  let cell = event.target.closest("td");
  do {
    const row = event.currentTarget.rows[cell.parentNode.sectionRowIndex + down];
    cell = row?.cells[cell.cellIndex + right];
  } while (cell && !cell.firstChild);
  cell?.firstChild.focus();
}
