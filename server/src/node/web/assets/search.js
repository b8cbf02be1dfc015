// The search box, and the page that is shown before anything has been searched for.

import { currentView, go, link } from "./address.js";
import { call, report, superseding } from "./api.js";
import { byId, element, label } from "./dom.js";

const TYPING_PAUSE_MILLIS = 120;

const [input, list] = ["search", "matches"].map(byId);
const next = superseding();
let [found, active, timer] = [[], 0, 0];

function open(isOpen) {
  list.hidden = !isOpen;
  input.ariaExpanded = String(isOpen);
  if (isOpen) return;
  clearTimeout(timer);
  next();
  input.removeAttribute("aria-activedescendant");
}

function choose(id) {
  input.value = "";
  input.blur();
  go({ id });
}

function activate(at) {
  active = (at + found.length) % found.length;
  list.querySelectorAll("[role=option]").forEach((option, at) => (option.ariaSelected = String(at === active)));
  input.setAttribute("aria-activedescendant", `match-${active}`);
  byId(`match-${active}`)?.scrollIntoView({ block: "nearest" });
}

async function search() {
  const { matches, more } = await call("search", { text: input.value, snapshot: currentView().snapshot }, next());
  const option = (match, at) => element("li", { id: `match-${at}`, role: "option", onclick: () => choose(match.id) }, label(match));
  const note = more ? "There are more. Type to narrow them." : !matches.length && "No id at this commit holds that. Enter looks for it in the past.";
  list.replaceChildren(...matches.map(option));
  if (note) list.append(element("li", { className: "faint", role: "presentation" }, note));
  found = matches;
  open(true);
  activate(0);
}

input.oninput = () => {
  found = [];
  clearTimeout(timer);
  next();
  if (input.value) timer = setTimeout(() => search().catch(report), TYPING_PAUSE_MILLIS);
  else open(false);
};

input.onkeydown = async (event) => {
  if (event.isComposing) return;
  if (event.key === "Escape") input.blur();
  if (event.key === "Enter" && input.value) {
    const typed = input.value;
    clearTimeout(timer);
    if (!found.length) await search().catch(report);
    if (input.value === typed) choose(found[active]?.id ?? typed);
  }
  if (event.key === "ArrowDown" || event.key === "ArrowUp") {
    event.preventDefault();
    activate(active + (event.key === "ArrowDown" ? 1 : -1));
  }
};

input.onblur = () => open(false);

// Without this, the box would lose the focus and close the list before the click arrives.
list.onmousedown = (event) => event.preventDefault();

export async function welcome({ snapshot, newest }) {
  const { matches } = await call("search", { snapshot });
  const start = [
    element("h1", {}, "Where did it come from?"),
    element("p", {}, "Search for an id, or start from one that was written lately."),
    element("ul", { className: "list" }, matches.slice(0, 10).map((match) => element("li", {}, link({ id: match.id }, label(match))))),
  ];
  const empty = [
    element("h1", {}, newest ? "Nothing is here at this commit" : "This store is empty"),
    element("p", {}, "Load some artifacts and edges, or point an OpenLineage producer at this address."),
    element("pre", {}, `backsight load graph.csv --server ${location.host}\nexport OPENLINEAGE_URL=${location.origin}`),
  ];
  byId("welcome").replaceChildren(element("div", {}, matches.length ? start : empty));
}
