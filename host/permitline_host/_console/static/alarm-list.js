// The alarm list beside every screen.

import { acknowledge, shelve } from "./actions.js";
import { changing, h } from "./dom.js";
import { moment, number } from "./format.js";
import { live, table } from "./live.js";
import { plant, signalUrl } from "./plant.js";
import { sound } from "./sound.js";
import { remembered, unheard } from "./status.js";
import { badge, button, capped, choice, empty } from "./widgets.js";

const LEVELS = ["caution", "minor", "invalid", "major"];
const SHOWN = 40;

let scope = "all";

const rank = (alarm) => LEVELS.indexOf(alarm.level);
const cleared = (alarm) => alarm.current === "ok";

export const alarmClass = (alarm) =>
  [alarm.level, alarm.fresh && "fresh", cleared(alarm) && "cleared"].filter(Boolean).join(" ");

/** Unacknowledged ones first, then by urgency, then those that last, then oldest first. */
export const activeAlarms = () =>
  remembered("alarms", () =>
    [...table("alarm").values()]
      .filter((alarm) => !alarm.shelved)
      .sort(
        (a, b) =>
          b.fresh - a.fresh || rank(b) - rank(a) || cleared(a) - cleared(b) || a.since - b.since,
      ),
  );

export function levelToSound() {
  if (!live.fresh) return live.now ? "invalid" : null;
  const [first] = activeAlarms();
  return first?.fresh ? first.level : null;
}

export function alarmLink(alarm) {
  const system = alarm.group.startsWith("system/") ? "/network" : "/alarms";
  const href = alarm.href ?? (alarm.signal ? signalUrl(alarm.signal) : system);
  return h("a.name", { href }, alarm.label);
}

export function alarmState(alarm, shown) {
  const gone = cleared(alarm) ? "cleared" : alarm.message;
  return [gone !== shown && gone, !alarm.fresh && alarm.by && `acknowledged by ${alarm.by}`]
    .filter(Boolean)
    .join(", ");
}

export const alarmButtons = (alarm) => [
  alarm.fresh &&
    button("Ack", () => acknowledge([alarm]), { "aria-label": `Acknowledge ${alarm.label}` }),
  button("Shelve", () => shelve(alarm), { "aria-label": `Shelve ${alarm.label}` }),
];

export function acknowledgeAll(alarms) {
  const fresh = alarms.filter((alarm) => alarm.fresh);
  const label = fresh.length ? `Acknowledge ${number(fresh.length)}` : "Acknowledge";
  return button(label, () => acknowledge(fresh), { disabled: !fresh.length || !live.fresh });
}

function entry(alarm) {
  // Of a node, what is wrong with it says more than what its PV is for.
  const text =
    !alarm.signal && !cleared(alarm) && alarm.message.includes(" ")
      ? alarm.message
      : alarm.description;
  return h(
    "li.alarm",
    { key: alarm.name, class: alarmClass(alarm) },
    h("div", alarmLink(alarm), h("time", moment(alarm.since))),
    h("p", { title: text }, text),
    h(
      "div",
      badge(alarm.level),
      h("span.note", { title: alarmState(alarm) }, alarmState(alarm, text)),
      alarmButtons(alarm),
    ),
  );
}

function soundButton() {
  const label = !sound.on ? "Sound off" : sound.blocked ? "Enable sound" : "Sound on";
  return button(
    label,
    changing(() => sound.toggle()),
    { class: sound.on && !sound.blocked ? "quiet" : !sound.on && "muted" },
  );
}

/** `belongs(alarm)` says which alarms are this screen's. */
export function alarmList(belongs = () => true) {
  const all = activeAlarms();
  const own = all.filter(belongs);
  const shown = scope === "all" ? all : own;
  const shelved = table("alarm").size - all.length;
  const options = [
    ["all", `All ${number(all.length)}`],
    ["own", `This screen ${number(own.length)}`],
  ];
  const flood = table("plant").get("flood");
  const calm = unheard().length
    ? "Alarms are not known."
    : all.length
      ? "None on this screen."
      : "No alarms.";
  return h(
    "aside.alarms",
    { "aria-label": "Alarms" },
    h("header", h("h2", "Alarms"), soundButton()),
    h(
      ".tools",
      choice("Which alarms", options, scope, (value) => (scope = value)),
    ),
    !live.fresh && shown.length > 0 && h("p.caution", "This list is out of date."),
    flood &&
      h(
        "p.caution",
        `Flood of ${number(flood.count)} alarms. First: ${flood.first.replace(`${plant.prefix}:`, "")}`,
      ),
    shown.length ? h("ul", capped(shown, SHOWN, entry, "/alarms")) : empty(calm),
    h("footer", acknowledgeAll(shown), h("a", { href: "/alarms" }, `${number(shelved)} shelved`)),
  );
}
