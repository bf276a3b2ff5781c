// The first tier: a button for every subgroup, in the colour of the worst point below it.

import { h } from "../dom.js";
import {
  census,
  groupAt,
  groupStatus,
  statusBadge,
  summaryUrl,
  tiles,
  tone,
} from "../monitor.js";
import { plant } from "../plant.js";
import { heading } from "../widgets.js";

const TILES = 48;
const WIDE = 12;

function card(group) {
  const [status, href] = [groupStatus(group), summaryUrl(group.path)];
  const wide = group.children.length + group.points.length > WIDE;
  return h(
    "section.panel.system",
    { key: group.path, class: `is-${tone(status)}${wide ? " wide" : ""}` },
    h("header", h("h2", h("a", { href }, group.name)), statusBadge(status, census(group))),
    tiles(group.children, group.points, TILES, href),
  );
}

const legend = () =>
  h(
    "span.legend",
    ["ok", "caution", "minor", "major", "invalid", "off"].map((state) =>
      h("span", h("i.mark", { class: state }), state === "off" ? "not monitored" : state),
    ),
  );

export const view = () => [
  heading(plant.name, legend()),
  h(".systems", groupAt("").children.map(card)),
];
