// Builds elements. A string child becomes a text node, so nothing here can turn text into markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

/** An element. An attribute that is a function listens for the event of that name. */
export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const number = (value) => value.toLocaleString("en");

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

/** What a panel shows in place of data. */
export const notice = (title, ...details) =>
  html("div", { class: "notice" }, html("strong", {}, title), ...details);

export const failure = ({ title = "Something went wrong", message }) =>
  html("div", { class: "failure", role: "alert" }, html("strong", {}, title), html("pre", {}, message));

/** Calls `accept` with a form's one field, and shows beside the field what it throws. */
export function onEntry(field, accept) {
  field.addEventListener("input", () => field.setCustomValidity(""));
  field.form.addEventListener("submit", (event) => {
    event.preventDefault();
    try {
      accept(field.value.trim());
    } catch (error) {
      field.setCustomValidity(error.message);
      field.reportValidity();
    }
  });
}

/** Sets a field, and withdraws any complaint about what it held. */
export function setEntry(field, value) {
  field.value = value;
  field.setCustomValidity("");
}
