// The virtual event link: each link's loop, its switches and times, and the events as they come.

import { confirmed, direct } from "../actions.js";
import { address } from "../api.js";
import { field } from "../dialog.js";
import { h } from "../dom.js";
import { counted, exactly, fine, number } from "../format.js";
import { live, table } from "../live.js";
import { button, empty, grid, heading, panel } from "../widgets.js";

const MOST_TICKS = 300;
const UNITS = { jiffy: "jiffies", us: "µs" };

export const alarms = () => false;

const percent = (share) => `${100 * share}%`;
const user = (own) => own > 0 && h("span.ppm", { class: `ppm${own % 4}` }, `user ${own}`);

function edit(name, link, event) {
  const unit = UNITS[link.unit];
  const props = { name: "times", value: event.times, autocomplete: "off", autofocus: true };
  const body = () => [
    field(`Times in ${unit}, from 0 to ${link.length}`, h("input", props)),
    h("p.soft", "Put blanks between them. A time may have its own unit: j, us, ms or s."),
    h("p", "The change applies from the next loop."),
  ];
  return confirmed({
    route: "eventlink/times",
    fixed: { link: name, event: event.name },
    title: `Times of ${event.name} on ${name}`,
    body,
    verb: "Apply",
    done: "The times apply from the next loop.",
  });
}

function lane(link, event) {
  const tick = (share) =>
    h("i", { class: share <= link.share && "past", style: { left: percent(share) } });
  return h(
    ".lane",
    event.playing && event.at.slice(0, MOST_TICKS).map(tick),
    live.fresh && h("b", { style: { left: percent(link.share) } }),
  );
}

function eventRow(name, link, event) {
  const target = { link: name, event: event.name };
  const named = (word) => ({ disabled: !live.fresh, "aria-label": `${word} ${name} ${event.name}` });
  const toggle = () => direct("eventlink/switch", { ...target, on: Number(!event.on) });
  return h(
    "tr",
    { key: event.name, class: !event.on && "silenced" },
    h(
      "td.event",
      { title: [`${link.prefix}:${event.name}`, ...event.pvs].join("\n") },
      h("b.name", event.name),
      user(event.user),
    ),
    h("td.figure", event.code),
    h("td.wide", lane(link, event)),
    h(
      "td.times",
      { title: event.times },
      event.pending && h("span.badge.minor", "next loop"),
      event.times || h("span.soft", "none"),
    ),
    h("td.figure", number(link.counts[event.name])),
    h(
      "td.controls",
      button(event.on ? "On" : "Off", toggle, {
        ...named("Switch"),
        role: "switch",
        "aria-checked": String(event.on),
        class: !event.on && "muted",
      }),
      button("Edit", () => edit(name, link, event), named("Edit")),
      event.edited && button("Revert", () => direct("eventlink/revert", target), named("Revert")),
    ),
  );
}

function linkPanel([name, link]) {
  const aside = [
    `Supercycle ${fine(link.lengthMs * 1e6)}`,
    `loop ${number(link.loop)}`,
    link.lastCount !== null && `${counted(link.lastCount, "event")} in the last`,
    link.skipped > 0 && `${counted(link.skipped, "loop")} left out after a stall`,
  ];
  const events = table("link-events").get(name) ?? [];
  return panel(
    [name, h("code.soft", `${link.prefix}:`), live.fresh && user(link.user)],
    aside.filter(Boolean).join(" · "),
    grid(
      ["Event", "Code", "This loop", `Times, ${UNITS[link.unit]}`, "Count", ""],
      events.map((event) => eventRow(name, link, event)),
    ),
  );
}

function viewer() {
  const played = table("played").get("all") ?? [];
  const row = (event) =>
    h(
      "tr",
      h("td.time", exactly(event.time)),
      h("td", event.link),
      h("td", h("b.name", event.name)),
      h("td.figure", event.at),
      h("td", user(event.user)),
    );
  const list = grid(["Time", "Link", "Event", "At", "For"], played.map(row));
  return panel("As they come", "", played.length ? list : empty("No event yet."));
}

export function view() {
  const href = address("eventlink/recording");
  return [
    heading(
      "Event link",
      h("span.soft", "Simulated timing. Changes apply from the next loop."),
      h(".tools", h("a.button", { href, download: true }, "Download the last loops")),
    ),
    h(".eventlink", h(".stack", (table("links").get("all") ?? []).map(linkPanel)), viewer()),
  ];
}
