// Calls the node. A token is asked for when one is needed, and is kept for this tab only.

import { query } from "./address.js";
import { byId } from "./dom.js";

const TOKEN = "backsight.token";

/** The open token prompt, if any. Every refused call waits for this one prompt. */
let prompt = null;

export async function call(name, parameters, signal) {
  for (;;) {
    const token = sessionStorage.getItem(TOKEN);
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const response = await fetch(`api/page/${name}?${query(parameters)}`, { headers, signal }).catch((error) => {
      throw signal?.aborted ? error : new Error("The node cannot be reached.");
    });
    if (response.ok) return response.json();
    const reason = (await response.json().catch(() => ({}))).error ?? `The node answered ${response.status}.`;
    if (response.status !== 401 && response.status !== 403) throw new Error(reason);
    if (token === sessionStorage.getItem(TOKEN)) await (prompt ??= askForToken(token && reason));
  }
}

function askForToken(refusal) {
  const [dialog, reason, input] = ["login", "login-reason", "token"].map(byId);
  sessionStorage.removeItem(TOKEN);
  reason.textContent = refusal ? `That token was refused: ${refusal}` : "It must allow reading. It is kept until this tab is closed.";
  reason.classList.toggle("refused", Boolean(refusal));
  dialog.onclose = () => prompt && !dialog.open && dialog.showModal();
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem(TOKEN, input.value.trim());
      [input.value, prompt] = ["", null];
      dialog.close();
      resolve();
    };
  });
}

/** Returns a function that gives a new abort signal on each call, and aborts the previous signal. */
export function superseding() {
  let last;
  return () => {
    last?.abort();
    last = new AbortController();
    return last.signal;
  };
}

/** Shows an error's message, or hides the message if there is no error. */
export function report(error) {
  if (error?.name === "AbortError") return;
  Object.assign(byId("problem"), { textContent: error?.message ?? "", hidden: !error });
}
