// Makes elements. A string only ever becomes a text node, so users' text cannot become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.flat().filter(Boolean));
  return made;
}

/** Spells out the characters that are invisible, or that would reorder the text around them. */
export function legible(text) {
  const spell = (character) => ({ "\n": "\\n", "\r": "\\r", "\t": "\\t" })[character] ?? `\\u{${character.codePointAt(0).toString(16)}}`;
  return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, spell);
}

export const utc = (millis) => `${new Date(millis).toISOString().slice(0, 19).replace("T", " ")} UTC`;

export const grouped = (number) => number.toLocaleString("en-US");

export const badge = (change, text = change) => element("span", { className: `badge ${change}` }, text);

/** A node's id, and its type if that is known. */
export const label = ({ id, type }) => [element("code", {}, legible(id)), type && element("small", {}, legible(type))];
