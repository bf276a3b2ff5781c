// Questions that must be answered before anything is done, and notes of how it went.

import { logIn, may, session } from "./api.js";
import { h, patch, redraw } from "./dom.js";
import { button } from "./widgets.js";

const NOTE_MS = 6000;

export let note = null;

export function tell(text, failed = false) {
  const own = (note = { text, failed });
  setTimeout(
    () => {
      if (note === own) note = null;
      redraw();
    },
    failed ? 2 * NOTE_MS : NOTE_MS,
  );
  redraw();
}

export const field = (label, control) => h("label.field", h("span", label), control);

/**
 * `body(values)` is drawn again as the form changes. `run(values)` may throw, which keeps the
 * dialog open with the error. Resolves to whether it ran.
 */
export function ask({ title, body, verb, run, grave = false }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-label", title);
  const values = () => Object.fromEntries(new FormData(dialog.querySelector("form") ?? undefined));
  let [busy, error, done] = [false, "", false];

  async function onsubmit(event) {
    event.preventDefault();
    if (busy) return;
    [busy, error] = [true, ""];
    draw();
    try {
      await run(values());
      done = true;
      dialog.close();
    } catch (failure) {
      error = failure.message;
      if (!dialog.open) tell(error, true);
    }
    busy = false;
    draw();
  }

  function draw() {
    const footer = h(
      "footer",
      button(busy ? "Close" : "Cancel", () => dialog.close()),
      h("button.primary", { class: grave && "grave", disabled: busy }, busy ? "Working…" : verb),
    );
    const problem = error && h("p.error", { role: "alert" }, error);
    const form = [h("h2", title), h(".body", body(values())), problem, footer];
    patch(dialog, h("form", { onsubmit, onchange: draw }, form));
  }

  draw();
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(done);
    };
  });
}

export function askLogin(role) {
  const input = (name, type, autocomplete) =>
    h("input", { name, type, autocomplete, required: true, maxlength: 256 });
  const body = () => [
    role && h("p", `This needs the role ${role}.`),
    !session.passwords &&
      h(
        "p.caution",
        "There are no users yet. Add one with “permitline user add”, or open the login link that the service printed.",
      ),
    field("Name", input("name", "text", "username")),
    field("Password", input("password", "password", "current-password")),
  ];
  return ask({ title: "Log in", body, verb: "Log in", run: logIn });
}

/** Whether the user has a role, after offering to log in. */
export async function allowed(role) {
  if (may(role)) return true;
  if ((await askLogin(role)) && !may(role)) tell(`This needs the role ${role}.`, true);
  return may(role);
}
