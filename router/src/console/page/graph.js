// A term among its neighbours: what points at it on the left, and what it points at on the right.

import { svg } from "./dom.js";
import { opens } from "./links.js";
import { describe, legible, spell } from "./terms.js";

const MAX_ROWS = 6;
const [ROW, PILL, PADDING, MARGIN, MAX_PILL] = [44, 24, 10, 16, 190];

const ruler = document.createElement("canvas").getContext("2d");

/** A term's short name, cut to fit `room` pixels. */
function caption(term, room, font) {
  ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  const letters = [...legible(describe(term).main, 60).replace(/\s+/g, " ")];
  let text = letters.join("");
  while (letters.length > 1 && ruler.measureText(text).width > room) {
    letters.pop();
    text = `${letters.join("")}…`;
  }
  return { text, width: ruler.measureText(text).width };
}

const link = (term, role, ...shapes) =>
  svg("a", { ...opens(term), class: role }, svg("title", {}, legible(spell(term), 300)), shapes);

/** A node. `align` is the share of its width that lies to the left of `x`. */
function node(term, { x, y, align, room, isCentre }) {
  const { text, width } = caption(term, room - 2 * PADDING, isCentre ? "600 12px" : "12px");
  const { kind } = describe(term);
  const full = Math.max(width + 2 * PADDING, PILL);
  const left = x - align * full;
  const rx = term.kind === "literal" ? 4 : PILL / 2;
  const element = link(term, `node ${isCentre ? "centre" : kind}`,
    svg("rect", { x: left, y: y - PILL / 2, width: full, height: PILL, rx }),
    svg("text", { x: left + full / 2, y: y + 4, "text-anchor": "middle" }, text));
  return { element, y, left, right: left + full };
}

function label(predicate, x, y, anchor, room) {
  const { text } = caption(predicate, room, "11px");
  return link(predicate, "label", svg("text", { x, y, "text-anchor": anchor }, text));
}

function edge(from, to) {
  const [start, end] = [from.right, to.left - 2];
  const bend = (start + end - 6) / 2;
  const curve = `M${start} ${from.y}C${bend} ${from.y} ${bend} ${to.y} ${end - 6} ${to.y}H${end}`;
  return svg("path", { d: `${curve}m-5 -3.5l5 3.5l-5 3.5` });
}

/** The pairs to draw: one of each predicate before a second of any. */
function varied(pairs, predicateAt) {
  const seen = new Map();
  const ranked = pairs.map((pair, index) => {
    const { value } = pair[predicateAt];
    seen.set(value, (seen.get(value) ?? 0) + 1);
    return { index, rank: seen.get(value) };
  });
  const chosen = ranked.sort((a, b) => a.rank - b.rank).slice(0, MAX_ROWS).map(({ index }) => index);
  return pairs.filter((_, index) => chosen.includes(index));
}

function star(term, incoming, outgoing, width, height) {
  const columns = incoming.length && outgoing.length ? 3 : 2;
  const gap = Math.min(width / 9, 64) * (columns === 2 ? 1.5 : 1);
  const room = Math.min((width - 2 * MARGIN - (columns - 1) * gap) / columns, MAX_PILL);
  const x = width / 2 + (columns === 3 ? 0 : ((incoming.length ? 1 : -1) * (room + gap)) / 2);
  const row = (index, rows) => height / 2 + 6 + (index - (rows - 1) / 2) * ROW;
  const centre = node(term, { x, y: row(0, 1), align: 0.5, room, isCentre: true });
  const reach = room / 2 + gap;
  const left = incoming.flatMap(([subject, predicate], index) => {
    const from = node(subject, { x: x - reach, y: row(index, incoming.length), align: 1, room });
    return [edge(from, centre), from.element, label(predicate, from.right - 4, from.y - 16, "end", room)];
  });
  const right = outgoing.flatMap(([predicate, object], index) => {
    const to = node(object, { x: x + reach, y: row(index, outgoing.length), align: 0, room });
    return [edge(centre, to), label(predicate, to.left + 4, to.y - 16, "start", room), to.element];
  });
  return [...left, centre.element, ...right];
}

/** A term that is only a predicate has no neighbours, so some of the pairs that it joins are drawn. */
function ladder(term, uses, width) {
  const room = Math.min((width - 2 * MARGIN) / 3, MAX_PILL);
  return uses.flatMap(([subject, object], index) => {
    const y = 8 + (index + 0.5) * ROW;
    const from = node(subject, { x: (width - room) / 2, y, align: 1, room });
    const to = node(object, { x: (width + room) / 2, y, align: 0, room });
    return [edge(from, to), from.element, label(term, width / 2, y - 6, "middle", room - 20), to.element];
  });
}

export function graph(term, { outgoing, uses, incoming }, width) {
  const [left, right] = [varied(incoming, 1), varied(outgoing, 0)];
  const isStar = left.length + right.length > 0;
  const pairs = isStar ? [] : uses.slice(0, MAX_ROWS);
  const height = Math.max(left.length, right.length, pairs.length) * ROW + 16;
  const shapes = isStar ? star(term, left, right, width, height) : ladder(term, pairs, width);
  const isWhole = left.length + right.length + pairs.length === incoming.length + outgoing.length + uses.length;
  const hint = !isWhole && svg("text", { class: "hint", x: MARGIN, y: height + 4 }, "More are listed below");
  const viewBox = `0 0 ${width} ${height + (isWhole ? 0 : 14)}`;
  return svg("svg", { id: "graph", viewBox, role: "group", "aria-label": "Neighbours" }, shapes, hint);
}
