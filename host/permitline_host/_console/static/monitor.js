// A monitor's points and groups, and the parts that its screens share. Without fresh data, every
// status is invalid.

import { h } from "./dom.js";
import { counted, number } from "./format.js";
import { live, table } from "./live.js";
import { plant, url } from "./plant.js";
import { badge } from "./widgets.js";

/** Numbered as in the status PVs. */
const STATUSES = ["ok", "caution", "minor", "invalid", "major", "unmonitored", "out of order"];
const WORST_FIRST = [4, 3, 2, 1, 6, 5];
const INVALID = 3;
const POLL_MS = 1000;

let tree = null;

function grow() {
  const groups = new Map();
  for (const path of plant.monitor.groups) {
    const parts = path ? path.split("/") : [];
    const group = { path, parts, name: parts.at(-1), children: [], points: [], size: 0 };
    group.parent = path ? groups.get(parts.slice(0, -1).join("/")) : null;
    group.parent?.children.push(group);
    groups.set(path, group);
  }
  const points = new Map();
  plant.monitor.points.forEach(([name, path], index) => {
    points.set(name, { name, index, group: groups.get(path) });
    groups.get(path).points.push(points.get(name));
    for (let group = groups.get(path); group; group = group.parent) group.size += 1;
  });
  return { groups, points };
}

export const groupAt = (path) => (tree ??= grow()).groups.get(path);
export const pointNamed = (name) => (tree ??= grow()).points.get(name);

export const known = (name) => (live.fresh ? table("monitor").get(name) : undefined);

/** For a `Loader`: changes with each status, and every second. */
export const pace = () => `${Math.floor(live.now / POLL_MS)} ${known("statuses")}`;

export const pointStatus = ({ index }) =>
  STATUSES[(known("statuses")?.charCodeAt(index) ?? 48 + INVALID) - 48];

const entry = ({ path }) => (live.fresh ? table("monitor-group").get(path) : undefined);

export const groupStatus = (group) => STATUSES[entry(group)?.status ?? INVALID];

export const countOf = (group, status) => entry(group)?.counts[STATUSES.indexOf(status)] ?? 0;

export const isOff = (status) => STATUSES.indexOf(status) > 4;

/** The class that gives a status its colour and its mark. */
export const tone = (status) => (isOff(status) ? "off" : status);

export const urgency = (status) => (isOff(status) ? 0 : STATUSES.indexOf(status));

/** Such as "1 major, 2 minor" or "12 points ok". */
export function census(group) {
  const counts = entry(group)?.counts;
  if (!counts) return "not known";
  const odd = WORST_FIRST.filter((status) => counts[status]);
  const words = odd.map((status) => `${number(counts[status])} ${STATUSES[status]}`);
  return words.join(", ") || `${counted(group.size, "point")} ok`;
}

export const summaryUrl = (path) => (path ? url("/summary", { path }) : "/");
export const pointUrl = (name) => url("/point", { name });
export const pvOf = (name, suffix) => `${plant.prefix}:${name}:${suffix}`;

export const statusBadge = (status, word = status) => badge(tone(status), word);

function tile(status, href, name, note) {
  const title = `${name}: ${note}`;
  return h(
    "a.tile",
    { key: href, class: `is-${tone(status)}`, href, title },
    h("b", h("i.mark", { class: tone(status) }), h("span", name)),
    h("small", note),
  );
}

export const pointTile = (point) =>
  tile(pointStatus(point), pointUrl(point.name), point.name, pointStatus(point));

/** A group of one point leads straight to it. */
export function groupTile(group) {
  const only = group.size === 1 && group.points[0];
  const href = only ? pointUrl(only.name) : summaryUrl(group.path);
  return tile(groupStatus(group), href, group.name, only ? groupStatus(group) : census(group));
}

/** The worst come first once there are too many to show. */
export function tiles(groups, points, most, href) {
  const all = [
    ...groups.map((group) => [groupStatus(group), () => groupTile(group)]),
    ...points.map((point) => [pointStatus(point), () => pointTile(point)]),
  ];
  if (all.length > most) all.sort(([a], [b]) => urgency(b) - urgency(a));
  const more = all.length - most;
  return h(
    ".tiles",
    all.slice(0, most).map(([, draw]) => draw()),
    more > 0 && h(href ? "a.more" : "span.more", { href }, `and ${number(more)} more`),
  );
}

export function trail(parts) {
  const step = (part, at) => h("a", { href: summaryUrl(parts.slice(0, at + 1).join("/")) }, part);
  return h(
    "nav.trail",
    { "aria-label": "Path" },
    h("a", { href: "/" }, plant.name),
    parts.map(step),
  );
}

export function figure(value, units = "", signed = false) {
  if (value === null || value === undefined) return "—";
  const digits = String(Number(value.toPrecision(signed ? 4 : 6))).replace(/^-/, "−");
  return `${signed && value > 0 ? "+" : ""}${digits} ${units}`.trim();
}

/** The live value, the reference and their difference, as words. */
export function figures(row) {
  const array = (has) => (has ? counted(row.length, "element") : "—");
  const reference = row.length ? array(row.hasReference) : figure(row.reference, row.units);
  if (!live.fresh) return ["—", reference, "—"];
  const value = row.length ? array(row.hasValue) : figure(row.value, row.units);
  return [value, reference, figure(row.difference, row.units, true)];
}

export function stateText({ state, stateFrom }) {
  if (!stateFrom) return state;
  return `${state}, ${stateFrom === "mode" ? "by the mode" : `with ${stateFrom}`}`;
}
