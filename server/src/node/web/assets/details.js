// The panel beside the picture: a node's attributes and versions, or the neighbours in a fold.

import { link } from "./address.js";
import { call, report, superseding } from "./api.js";
import { badge, byId, element, grouped, label, legible, utc } from "./dom.js";

/** JSON that is longer than this starts out closed. */
const OPEN_CHARACTERS = 200;

const panel = byId("details");

/** The attributes that the user has opened or closed. They keep that state from one commit to the next. */
const opened = new Map();

const heading = (text) => element("h3", {}, text);
const aside = (text) => element("p", { className: "faint" }, text);

function fill(kind, id, ...content) {
  const close = element("button", { className: "close", ariaLabel: "Close", onclick: () => panel.dispatchEvent(new Event("close")) }, "×");
  const [scrolled, hadFocus] = [panel.scrollTop, panel.contains(document.activeElement)];
  const title = element("h2", { tabIndex: -1 }, legible(id));
  panel.replaceChildren(element("div", {}, element("p", { className: "kind" }, kind), title, ...content, close));
  panel.scrollTop = scrolled;
  if (hadFocus) title.focus({ preventScroll: true });
}

export function showNode(id, view, { before, now }, { versions, older }) {
  const change = !before ? now && "added" : !now ? "removed" : JSON.stringify(before) !== JSON.stringify(now) && "changed";
  const artifact = now ?? before;
  const version = ({ logseq, change, time }) => {
    const row = link({ snapshot: logseq }, element("b", {}, grouped(logseq)), element("time", {}, utc(time)), badge(change));
    if (logseq === versions.find((version) => version.logseq <= view.snapshot)?.logseq) row.ariaCurrent = "true";
    return element("li", {}, row);
  };
  fill(
    [artifact ? legible(artifact.type) : "no artifact", change && badge(change)],
    id,
    id !== view.id && Object.assign(link({ id }, "Show its lineage"), { className: "button" }),
    heading(before && !now ? "Attributes, before it was removed" : "Attributes"),
    artifact ? attributes(artifact.attrs, (before ?? now).attrs) : aside(`No artifact has this id at commit ${grouped(view.snapshot)}.`),
    heading("Versions"),
    versions.length ? element("ol", { className: "list versions" }, versions.map(version)) : aside("None."),
    older > 0 && aside(`And ${grouped(older)} older.`),
  );
}

/** Each attribute's JSON, indented. Numbers keep their exact digits if the browser can supply them. */
function parse(attrs) {
  const exact = (_, value, context) => (typeof value === "number" && JSON.rawJSON ? JSON.rawJSON(context.source) : value);
  return new Map(Object.entries(JSON.parse(attrs, exact)).map(([name, value]) => [name, JSON.stringify(value, null, 2)]));
}

function attributes(...both) {
  const [now, before] = both.map(parse);
  const names = [...new Set([...now.keys(), ...before.keys()])].sort();
  const text = (json) => json.split("\n").map(legible).join("\n");
  const row = (name) => {
    const [is, was] = [now.get(name), before.get(name)];
    const change = is === was ? "" : !was ? "added" : !is ? "removed" : "changed";
    const values = [change && was && element("del", {}, text(was)), is && element(change ? "ins" : "samp", {}, text(is))];
    const json = (is ?? "") + (was ?? "");
    if (!json.includes("\n") && json.length < OPEN_CHARACTERS) {
      return element("div", { className: "attribute" }, element("span", {}, legible(name)), element("div", {}, values));
    }
    const summary = element("summary", { onclick: () => opened.set(name, !row.open) }, legible(name), change && badge(change));
    const row = element("details", { open: opened.get(name) ?? (is ?? was).length < OPEN_CHARACTERS }, summary, values);
    return row;
  };
  const rows = names.map(row).sort((a, b) => a.matches("details") - b.matches("details"));
  return rows.length ? element("div", { className: "attributes" }, rows) : aside("None.");
}

export async function showFold({ id, side }, { snapshot }) {
  const [list, next] = [element("ul", { className: "list" }), superseding()];
  const filter = element("input", { type: "text", placeholder: "Filter by id", ariaLabel: "Filter by id", spellcheck: false });
  const find = async () => {
    const { matches, more } = await call("search", { id, direction: side, snapshot, text: filter.value }, next());
    list.replaceChildren(...matches.map((match) => element("li", {}, link({ id: match.id }, label(match)))));
    if (more || !matches.length) list.append(element("li", { className: "faint" }, more ? "There are more. Type to narrow them." : "None."));
  };
  filter.oninput = () => find().catch(report);
  fill(`${side}stream of`, id, heading("Neighbours"), filter, list);
  await find();
}
