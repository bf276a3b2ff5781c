// Every screen has an address of its own, and following a link keeps the live connection.

import { redraw } from "./dom.js";

export const query = () => new URLSearchParams(location.search);

/** Changes the address without adding a step to the browser's history. */
export function amend(address) {
  history.replaceState(null, "", address);
  redraw();
}

export function startRouter() {
  addEventListener("popstate", redraw);
  addEventListener("click", (event) => {
    const link = event.target.closest?.("a[href^='/']:not([download])");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    history.pushState(null, "", link.getAttribute("href"));
    redraw();
    // A link that has left the page would take the keyboard's place with it.
    queueMicrotask(() => link.isConnected || document.querySelector("main").focus());
  });
}
