// The slider over the commits, with a tick at each commit that changed the selected node.

import { go } from "./address.js";
import { byId, element, grouped, legible, utc } from "./dom.js";

const [slider, since] = ["slider", "since"].map(byId);

/** The commits with ticks, oldest first. */
let changes = [];

export function showCommit({ snapshot, since: base, newest, commit }) {
  Object.assign(slider, { max: newest, value: snapshot, disabled: newest === 0 });
  byId("position").textContent = snapshot ? `Commit ${grouped(snapshot)} of ${grouped(newest)}` : "Before the first commit";
  byId("time").textContent = commit ? utc(commit.time) : "";
  byId("message").textContent = byId("message").title = legible(commit?.message ?? "");
  Object.assign(since, { placeholder: base, max: newest });
  showTicks(changes);
}

export function showTicks(logseqs) {
  changes = [...new Set(logseqs)].sort((a, b) => a - b);
  const tick = (logseq) => {
    const made = element("i");
    made.style.left = `${(100 * logseq) / slider.max}%`;
    return made;
  };
  byId("ticks").replaceChildren(...changes.map(tick));
  const now = slider.valueAsNumber;
  const targets = { earlier: changes.findLast((logseq) => logseq < now), later: changes.find((logseq) => logseq > now) };
  for (const [button, snapshot] of Object.entries(targets)) {
    Object.assign(byId(button), { disabled: snapshot === undefined, onclick: () => go({ snapshot }) });
  }
}

slider.oninput = () => go({ snapshot: slider.value });
since.onchange = () => go({ since: since.value });
byId("newest").onclick = () => go({ snapshot: "" });
