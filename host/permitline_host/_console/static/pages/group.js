// One group: whatever is wrong in it first, then all of its parts.

import { h } from "../dom.js";
import { number } from "../format.js";
import { groupCard } from "../group-map.js";
import { plant, within } from "../plant.js";
import { query } from "../router.js";
import { byUrgency, flags, isCalm, stateOf, tally } from "../status.js";
import { whyInShort } from "../why.js";
import {
  badge,
  capped,
  census,
  empty,
  heading,
  legend,
  panel,
  signalRow,
  trail,
} from "../widgets.js";

const LISTED = 200;

const path = () => query().get("path") ?? "";

export const alarms = (alarm) => within(alarm.group, path());

const row = (signal) =>
  signalRow(signal, signal.output && flags(signal).bad ? whyInShort(signal) : undefined);

export function view() {
  const group = plant.groups.get(path());
  if (!group?.name) return [trail([]), empty(`There is no group “${path()}”.`)];
  const odd = group.signals
    .filter((signal) => !isCalm(stateOf(signal)) && stateOf(signal) !== "unknown")
    .sort(byUrgency);
  const listed = group.signals.length <= LISTED;
  const parts = listed ? group.children.map((child) => groupCard(child, true)) : groupCard(group);
  const attention = odd.length > 0 && group.signals.length > 12;
  return [
    trail(group.parts.slice(0, -1)),
    heading(group.name, badge(tally(group).state, census(group)), legend()),
    attention &&
      panel("Needs attention", number(odd.length), h(".rows.columns", capped(odd, LISTED, row))),
    group.own.length > 0 &&
      panel("Signals", number(group.own.length), h(".rows.columns", group.own.map(row))),
    h(".cards", { class: listed ? "parts" : "maps" }, parts),
  ];
}
