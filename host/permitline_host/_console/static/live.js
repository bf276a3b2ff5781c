// The live picture, and whether it can be believed. The service speaks at least four times a
// second, and only after its last message was answered, so no queue of old news can build up.

import { refreshSession } from "./api.js";
import { redraw } from "./dom.js";
import { plant } from "./plant.js";

const SILENCE_MS = 1250;
const GIVE_UP_MS = 5000;
const RETRY_MS = 500;

export const live = {
  fresh: false,
  /** The service's time at its last message, or 0 before the first. */
  now: 0,
  /** Counts the messages that changed something. */
  version: 0,
  tables: {},
};

/** The entries of one kind, such as "alarm" or "node", by name. */
export const table = (kind) => (live.tables[kind] ??= new Map());
export const fact = (name) => table("plant").get(name);

let socket = null;
let heard = 0;
let tried = -Infinity;

function connect() {
  tried = performance.now();
  socket = new WebSocket(`${location.origin.replace("http", "ws")}/_console/live`);
  socket.onmessage = (event) => receive(JSON.parse(event.data));
  socket.onclose = drop;
}

function drop() {
  socket.onmessage = socket.onclose = null;
  socket.close();
  socket = null;
  doubt();
}

function doubt() {
  if (!live.fresh) return;
  live.fresh = false;
  live.version += 1;
  redraw();
}

function receive(message) {
  if (message.edition) {
    // Another plant, or another release, now answers at this address.
    if (message.edition !== plant.edition) return location.reload();
    live.tables = {};
    if (live.now) refreshSession();
  }
  for (const [kind, name, value] of message.changes) {
    if (value === null) table(kind).delete(name);
    else table(kind).set(name, value);
  }
  const news = message.changes.length > 0 || !live.fresh;
  if (news) live.version += 1;
  if (news || Math.floor(message.now / 1000) !== Math.floor(live.now / 1000)) redraw();
  [live.fresh, live.now, heard] = [true, message.now, performance.now()];
  socket.send("");
}

function watch() {
  const now = performance.now();
  if (now - heard > SILENCE_MS) doubt();
  if (socket && now - Math.max(heard, tried) > GIVE_UP_MS) drop();
  if (!socket && now - tried > RETRY_MS) connect();
}

export function goLive() {
  connect();
  setInterval(watch, 100);
  document.addEventListener("visibilitychange", watch);
}
