// The as-of control: a slider over the retained transactions, and a field for a transaction or a time.

import { byId, onEntry, setEntry } from "./dom.js";
import { go, place } from "./place.js";

/** How long the slider rests before the page follows it. */
const REST_MS = 120;

const [slider, field] = [byId("slider"), byId("moment")];
/** The transaction that the place's moment stands for, once that is known. */
let resolved = null;
let pending = null;
/** Where the slider last took the page. Sliding on from there adds no step to the browser's history. */
let slidTo = null;

function parseMoment(text) {
  if (/^(|now|latest)$/i.test(text)) return "";
  if (/^\d+$/.test(text)) return text;
  if (/^\d{4}-\d\d-\d\d$/.test(text)) return `${text}T00:00:00Z`;
  if (/^\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[+-]\d\d:\d\d)$/i.test(text)) return text;
  throw new Error("Write a transaction number, a date, or a time with its zone: 2026-01-31T09:30:00Z.");
}

function position() {
  if (!pending) slider.value = resolved ?? slider.max;
}

export function showRetained(oldest, latest) {
  Object.assign(slider, { min: oldest, max: latest, disabled: oldest === latest });
  slider.title = `Transactions ${oldest} to ${latest}`;
  position();
}

export function showMoment() {
  resolved = /^\d+$/.test(place.as_of) ? place.as_of : null;
  setEntry(field, place.as_of);
  byId("latest").ariaPressed = !place.as_of;
  byId("top").classList.toggle("past", Boolean(place.as_of));
  position();
}

/** Only an answer tells which transaction a time stands for. */
export function showResolved(moment, tx) {
  if (moment && moment === place.as_of) resolved = tx;
  position();
}

export function startAsOf(refresh) {
  const visit = (moment) => go({ as_of: moment }) || (showMoment(), refresh());
  onEntry(field, (text) => visit(parseMoment(text)));
  byId("latest").addEventListener("click", () => visit(""));
  slider.addEventListener("input", () => {
    const moment = slider.value === slider.max ? "" : slider.value;
    setEntry(field, moment);
    clearTimeout(pending);
    pending = setTimeout(() => {
      pending = null;
      if (go({ as_of: moment }, { replace: place === slidTo })) slidTo = place;
    }, REST_MS);
  });
}
