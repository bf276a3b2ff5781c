// Requests to the service, and who is logged in.

import { redraw } from "./dom.js";

const ROLES = ["viewer", "operator", "expert"];
const TIMEOUT_MS = 60000;

export const session = { user: null, passwords: false };

export const may = (role) => ROLES.indexOf(session.user?.role) >= ROLES.indexOf(role);

export const address = (route, query) =>
  `/_console/${route}${query ? `?${new URLSearchParams(query)}` : ""}`;

async function request(url, options, silence) {
  let response;
  try {
    response = await fetch(url, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch {
    throw new Error(silence);
  }
  const reply = await response.json().catch(() => ({}));
  if (response.status === 401) adopt({ user: null });
  if (!response.ok) throw new Error(reply.error ?? `The service answered ${response.status}.`);
  return reply;
}

export const get = (route, query) =>
  request(address(route, query), {}, "The service does not answer.");

export function post(route, body = {}) {
  const headers = { "Content-Type": "application/json", "X-CSRF-Token": session.user?.csrf ?? "" };
  const silence = "The service did not answer, so it is not known whether this was done.";
  return request(address(route), { method: "POST", headers, body: JSON.stringify(body) }, silence);
}

function adopt(reply) {
  Object.assign(session, reply);
  redraw();
}

export const refreshSession = () => get("session").then(adopt, () => {});
export const logIn = (credentials) => post("login", credentials).then(adopt);
export const logOut = () => post("logout").then(adopt);

/** The latest reply to a question that a screen keeps asking. Older replies are dropped. */
export class Loader {
  data = null;
  error = "";
  #question = "";
  #version = null;
  #busy = false;

  /** Asks again when the question changes, and refreshes in place when `version` does. */
  want(route, query, version = 0) {
    const question = address(route, query);
    if (question !== this.#question) [this.data, this.error] = [null, ""];
    else if (this.#busy || version === this.#version) return this;
    [this.#question, this.#version, this.#busy] = [question, version, true];
    const settle = (data, error) => {
      if (question !== this.#question) return;
      [this.data, this.error, this.#busy] = [data, error, false];
      redraw();
    };
    get(route, query).then(
      (data) => settle(data, ""),
      (error) => settle(null, error.message),
    );
    return this;
  }
}
