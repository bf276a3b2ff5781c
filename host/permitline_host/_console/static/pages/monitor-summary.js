// The second tier: a group's subgroups, and its points with the reference beside the live value.

import { Loader } from "../api.js";
import { h } from "../dom.js";
import { number } from "../format.js";
import { live } from "../live.js";
import { adopt, editState } from "../monitor-editor.js";
import {
  census,
  figures,
  groupAt,
  groupStatus,
  isOff,
  pace,
  pointNamed,
  pointStatus,
  pointUrl,
  stateText,
  statusBadge,
  tiles,
  tone,
  trail,
} from "../monitor.js";
import { within } from "../plant.js";
import { query } from "../router.js";
import { button, empty, grid, heading, loaded, panel, searchBox } from "../widgets.js";

const TILES = 120;

const loader = new Loader();
let search = "";
let searched = "";

const path = () => query().get("path") ?? "";

export const alarms = (alarm) => within(alarm.group, path());

function row(point) {
  const status = pointStatus(pointNamed(point.name));
  const why = isOff(status) ? stateText(point) : point.cause;
  return h(
    "tr",
    { key: point.name, class: `is-${tone(status)}` },
    h("td", statusBadge(status)),
    h("td", h("a.name", { href: pointUrl(point.name) }, point.name)),
    h("td", point.description),
    figures(point).map((text) => h("td.figure", text)),
    h("td.soft", live.fresh && why),
  );
}

function points({ rows, count }) {
  if (!rows.length) return empty("No point matches.");
  const headings = ["Status", "Point", "Description", "Live", "Reference", "Difference", "Cause"];
  return [
    h(".points", grid(headings, rows.map(row))),
    count > rows.length && h("span.more", `and ${number(count - rows.length)} more; search for them`),
  ];
}

export function view() {
  const group = groupAt(path());
  if (!group?.name) return [trail([]), empty(`There is no group “${path()}”.`)];
  if (searched !== group.path) [search, searched] = ["", group.path];
  const { data } = loader.want("monitor/points", { group: group.path, search }, pace());
  const [target, disabled] = [{ group: group.path }, !data || !live.fresh];
  return [
    trail(group.parts.slice(0, -1)),
    heading(
      group.name,
      statusBadge(groupStatus(group), census(group)),
      data && data.state !== "monitored" && h("span.soft", stateText(data)),
      h(
        "span.tools",
        searchBox("Search points", search, (text) => (search = text)),
        button("State…", () => editState(target, data), { disabled }),
        button("Take as reference…", () => adopt(target), { disabled }),
      ),
    ),
    group.children.length > 0 &&
      panel("Subgroups", number(group.children.length), tiles(group.children, [], TILES)),
    panel("Points", `${number(group.size)}, the worst first`, loaded(loader, points)),
  ];
}
