// Keeps the view in the page's URL, so that a link shows what its sender saw.

import { element } from "./dom.js";

const FIELDS = ["id", "snapshot", "since", "direction", "depth"];

export function query(fields) {
  return new URLSearchParams(Object.entries(fields).filter(([, value]) => (value ?? "") !== ""));
}

export function currentView() {
  const given = new URLSearchParams(location.search);
  return Object.fromEntries(FIELDS.map((field) => [field, given.get(field) ?? ""]));
}

// Colons are left unescaped: they are legal in a query string, and ids are full of them.
const addressOf = (changes) => `?${query({ ...currentView(), ...changes })}`.replaceAll("%3A", ":");

/** Updates the URL without redrawing the page. */
export function record(changes) {
  history.replaceState(null, "", addressOf(changes));
}

/** Changes the view and redraws. Only a move to another node adds an entry to the browser's history. */
export function go(changes) {
  history["id" in changes ? "pushState" : "replaceState"](null, "", addressOf(changes));
  dispatchEvent(new PopStateEvent("popstate"));
}

export function link(changes, ...children) {
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(changes);
  };
  return element("a", { href: addressOf(changes), onclick }, ...children);
}
