// Redraws the page whenever its URL changes.
//
// A "node" here is a node of the lineage graph. A "fold" is one box that stands for many neighbours of a node.

import { currentView, go, record } from "./address.js";
import { call, report, superseding } from "./api.js";
import * as canvas from "./canvas.js";
import { showFold, showNode } from "./details.js";
import { badge, byId, element, grouped, legible } from "./dom.js";
import { welcome } from "./search.js";
import { showCommit, showTicks } from "./timeline.js";

const SETTINGS = ["direction", "depth", "since"];
const SHORTCUTS = { "[": "earlier", "]": "later", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "zoom-fit" };

/** The view that is drawn, with its snapshots as logseqs. */
let shown = {};
/** The node or the fold in the panel. */
let selected = null;
/** The history of the last selected node, cached until there is another commit. */
let known = {};
let [isDrawing, isBehind] = [false, false];
const nextSelection = superseding();

/** Draws one view at a time and then skips to the latest, so dragging the slider never queues up requests. */
async function refresh() {
  isBehind = true;
  if (isDrawing) return;
  isDrawing = true;
  document.body.ariaBusy = "true";
  while (isBehind) {
    isBehind = false;
    await show(currentView()).then(() => report(null), fail);
  }
  isDrawing = false;
  document.body.ariaBusy = "false";
}

/** Clears the picture along with showing the error, since a picture of an earlier URL would mislead. */
function fail(error) {
  if (error.name === "AbortError") return;
  canvas.clear();
  shown = {};
  for (const part of ["tools", "details", "welcome"]) byId(part).hidden = true;
  report(error);
}

async function show(asked) {
  for (const name of SETTINGS) byId(name).value = asked[name];
  const place = await call("commit", { snapshot: asked.snapshot, since: asked.since });
  const view = { ...asked, snapshot: place.snapshot, since: place.since };
  if (!isBehind) {
    showCommit(place);
    if (view.id) record({ snapshot: view.snapshot });
  }
  const drawn = view.id ? await call("picture", view) : await welcome(place);
  const [before, isSameNode] = [shown, view.id === shown.id];
  shown = { ...view, newest: place.newest };
  if (!isSameNode) selected = drawn && { id: view.id };
  document.title = drawn ? `${legible(view.id)} · Backsight` : "Backsight";
  byId("welcome").hidden = Boolean(drawn);
  byId("tools").hidden = !drawn;
  byId("details").hidden = !selected;
  if (!drawn) {
    canvas.clear();
    return showTicks([]);
  }
  const stay = isSameNode && view.direction === before.direction && view.depth === before.depth;
  canvas.draw(drawn, stay, { pick: (what) => select(what).catch(report), follow: (id) => go({ id }) });
  summarise(drawn.picture);
  await select(selected);
}

async function select(what) {
  const [signal, view] = [nextSelection(), shown];
  selected = what;
  canvas.mark(what);
  byId("details").hidden = !what;
  if (!what) return;
  if (what.side) return showFold(what, view);
  const [id, key] = [what.id, `${view.newest} ${what.id}`];
  const [node, history] = await Promise.all([
    call("node", { id, snapshot: view.snapshot, since: view.since }, signal),
    known.key === key ? known.history : call("history", { id, snapshot: view.newest }, signal),
  ]);
  known = { key, history };
  showNode(id, view, node, history);
  showTicks([...history.edges, ...history.versions.map((version) => version.logseq)]);
}

function summarise({ nodes, arrows, folds }) {
  const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);
  const count = (number, noun) => `${grouped(number)} ${noun}${number === 1 ? "" : "s"}`;
  const marks = ["added", "removed", "changed"].map((change) => {
    const [someNodes, someArrows] = [nodes, arrows].map((items) => items.filter((item) => item.change === change));
    const parts = [[someNodes.length, "node"], [sum(someArrows, "edges"), "edge"]].filter(([number]) => number);
    return parts.length && badge(change, `${parts.map((part) => count(...part)).join(", ")} ${change}`);
  });
  const folded = folds.length ? `, ${grouped(sum(folds, "neighbours") + sum(folds, "removed"))} folded` : "";
  const size = arrows.length ? count(nodes.length, "node") + folded : "No edges at this commit";
  byId("summary").replaceChildren(element("span", {}, size), ...marks.filter(Boolean));
}

for (const name of ["direction", "depth"]) byId(name).onchange = () => go({ [name]: byId(name).value });
byId("details").addEventListener("close", () => select(null));

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input:not([type=range]), select, dialog *")) return;
  if (event.key === "/") {
    event.preventDefault();
    byId("search").focus();
  }
  if (event.key === "Escape") select(null);
  if (event.key in SHORTCUTS) byId(SHORTCUTS[event.key]).click();
});
addEventListener("popstate", refresh);
refresh();
