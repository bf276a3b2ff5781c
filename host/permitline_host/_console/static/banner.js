// The answers at the top of every screen: may the beam run, what tripped, bypasses and mode.

import { changeMode, reset } from "./actions.js";
import { h } from "./dom.js";
import { clock, counted, exactly, moment, number, span } from "./format.js";
import { fact, live } from "./live.js";
import { plant, signalUrl, url } from "./plant.js";
import { bypasses, flags, isFault, networkOf, nodeOf, stateOf, unheard } from "./status.js";
import { button, mark } from "./widgets.js";

/** The state of the whole plant, its word, and a sentence. */
export function verdict() {
  if (unheard().length) return ["unknown", "No data", "Permits are not known"];
  const total = counted(plant.permits.length, "output");
  const count = (test) => plant.permits.filter((output) => test(flags(output))).length;
  const [inhibiting, unknown] = [count((f) => f.bad), count((f) => !f.known)];
  const faults = plant.signals.filter((signal) => isFault(stateOf(signal))).length;
  const lost = plant.networks.some(({ name, chain }) =>
    chain.some((node) => nodeOf(name, node).state === "fault"),
  );
  const tripped = faults || lost || fact("first");
  if (inhibiting) {
    const text = `${inhibiting} of ${total} inhibit${unknown ? `, ${unknown} unknown` : ""}`;
    return tripped ? ["fault", "Tripped", text] : ["inhibit", "Inhibited", text];
  }
  if (unknown)
    return [
      lost ? "fault" : "unknown",
      lost ? "Tripped" : "Unknown",
      `${unknown} of ${total} not known`,
    ];
  const but = faults ? `, with ${counted(faults, "fault")}` : lost ? ", with a node lost" : "";
  return [
    but ? "inhibit" : "ok",
    "Beam permitted",
    `${plant.permits.length} of ${total} permit${but}`,
  ];
}

export const cell = (name, label, value, detail, ...tools) =>
  h(
    "section",
    { class: name },
    h("div", h("h2", label), h("strong", value), h("p", detail)),
    tools,
  );

const lastKnown = (label) => (unheard().length ? `${label}, as last known` : label);

function firstFault() {
  const first = fact("first");
  const tool = button("Reset…", () => reset(), {
    disabled: !live.fresh,
    class: first && "primary",
  });
  if (!live.fresh || (!first && unheard().length))
    return cell("first", "First fault", "Unknown", "", tool);
  if (!first) return cell("first", "First fault", "None", "since the last reset", tool);
  const href = first.signal ? signalUrl(first.signal) : "/network";
  const detail = [
    `${exactly(first.time)}, ${span(live.now - first.time)} ago · `,
    h("a", { href: url("/post-mortem", { key: first.key }) }, "Post-mortem"),
  ];
  const title = plant.byName.get(first.signal)?.description;
  return cell(
    "first raised",
    lastKnown("First fault"),
    [h("a", { href, title }, first.label), h("span.note", title)],
    detail,
    tool,
  );
}

function bypassed() {
  const all = bypasses();
  if (!live.fresh || (!all.length && unheard().length))
    return cell("bypasses", "Bypassed", "Unknown");
  const byMode = plant.inputs.filter((input) => flags(input).modeBypassed).length;
  if (!all.length) {
    if (!byMode) return cell("bypasses", "Bypassed", "None", "every input counts");
    return cell(
      "bypasses raised",
      "Bypassed",
      [mark("bypassed"), counted(byMode, "input")],
      "by the mode",
    );
  }
  const [name, { user, until }] = all[0];
  const more = all.length - 1 + byMode;
  const value = [
    mark("bypassed"),
    h("a", { href: signalUrl(name) }, name),
    more > 0 && ` +${number(more)}`,
  ];
  const detail = `by ${user || "an unknown user"}${until ? ` until ${moment(until)}` : ""}`;
  return cell("bypasses raised", lastKnown("Bypassed"), value, detail);
}

function mode() {
  const tool = button("Change…", changeMode, { disabled: !live.fresh });
  const conflict = live.fresh && fact("modeConflict");
  if (conflict) {
    const detail = h("span", { title: conflict }, conflict);
    return cell("mode conflict", "Mode", "Networks differ", detail, tool);
  }
  const known = !unheard().length;
  const each = plant.networks.map(({ name }) => `${name}: ${networkOf(name).mode ?? "unknown"}`);
  const value = known ? (fact("mode") ?? "Not agreed") : "Unknown";
  const waiting = plant.networks.filter(({ name }) => live.fresh && networkOf(name).modeOverdue);
  if (waiting.length) {
    const detail = `not confirmed to ${waiting.map(({ name }) => name).join(", ")}`;
    return cell("mode waiting", "Mode", value, h("span", { title: detail }, detail), tool);
  }
  const detail =
    known && !fact("mode")
      ? each.join(", ")
      : known && plant.networks.length > 1 && "on every network";
  return cell("mode", "Mode", value, detail, tool);
}

export function banner() {
  const [state, word, text] = verdict();
  const answer = h("div", h("strong", word), h("p", text));
  const main = h("section.verdict", { class: state, role: "status" }, mark(state), answer);
  return h(".banner", main, firstFault(), bypassed(), mode());
}

export function outage() {
  const names = unheard().map(({ name }) => name);
  if (!names.length) return null;
  const cause = live.fresh
    ? `The link to the MN of ${names.join(" and ")} is lost.`
    : live.now
      ? `The service has not been heard since ${clock(live.now)}.`
      : "Connecting to the service.";
  const text =
    plant.networks.length > 0 &&
    " Protection does not depend on this link, but its state cannot be seen here.";
  return h(".outage", { role: "alert" }, h("b", "NO DATA"), h("span", h("b", cause), text));
}
