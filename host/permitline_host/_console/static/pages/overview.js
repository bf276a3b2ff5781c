// The facility: every group, the networks, and what is faulted, inhibited and bypassed.

import { chainView, diagnosis } from "../chain.js";
import { h } from "../dom.js";
import { moment, nodeLabel, number, span } from "../format.js";
import { groupCard, isLarge } from "../group-map.js";
import { fact, live } from "../live.js";
import { plant, signalUrl, url } from "../plant.js";
import { bypasses, flags, isFault, stateOf, unheard } from "../status.js";
import { whyInShort } from "../why.js";
import { badge, capped, empty, mark, panel, signalRow } from "../widgets.js";

const SHOWN = 50;

function list(title, items, show, calm, href) {
  const none = empty(unheard().length ? "Not known." : calm);
  const rows = items.length ? h(".rows", capped(items, SHOWN, show, href)) : none;
  return panel(title, items.length > 0 && number(items.length), rows);
}

function networkRow(network) {
  const [, text] = diagnosis(network);
  return h(
    "a.row.fault",
    { href: "/network", title: text },
    mark("fault"),
    h("span.name", network.name),
    h("span.note", text),
  );
}

function faults() {
  const isFirst = (signal) => signal.name === fact("first")?.signal;
  const found = plant.signals.filter((signal) => isFault(stateOf(signal)));
  found.sort((a, b) => isFirst(b) - isFirst(a));
  const row = (signal) =>
    signalRow(signal, `${isFirst(signal) ? "First · " : ""}${signal.description}`);
  const broken = plant.networks
    .filter((network) => diagnosis(network)[0] === "fault")
    .map(networkRow);
  return list(
    "Faults",
    [...broken, ...found],
    (item) => (item.tag ? item : row(item)),
    plant.inputs.every((input) => flags(input).known)
      ? "No input is faulted."
      : "None of the inputs that are known.",
    "/alarms",
  );
}

function inhibited() {
  const found = plant.permits.filter((output) => flags(output).bad);
  const row = (output) => signalRow(output, whyInShort(output));
  return list(
    "Inhibited outputs, and why",
    found,
    row,
    plant.permits.every((output) => flags(output).known) ? "No output inhibits." : "Not known.",
    "/matrix",
  );
}

function bypassed() {
  const row = ([name, { user, until, reason }]) => {
    const term = until ? `until ${moment(until)} (${span(until - live.now)})` : "";
    const note = h("span.note", `${user || "unknown user"} ${term}`);
    return h(
      "a.row.bypassed.tall",
      { key: name, href: signalUrl(name) },
      mark("bypassed"),
      h("span.name", name),
      note,
      h("q", { title: reason }, reason),
    );
  };
  return list(
    "Operator bypasses",
    live.fresh ? bypasses() : [],
    row,
    "No operator has bypassed an input.",
  );
}

function networkLine(network) {
  const props = (node) => ({
    href: url("/network", { network: network.name, node }),
    tabindex: -1,
  });
  const content = (node, status) => [
    mark(status.state),
    network.chain.length > 8 && node !== 240 ? node : nodeLabel(node),
  ];
  const [state, text, short = text] = diagnosis(network);
  return h(
    ".line",
    h("a.label", { href: "/network" }, network.name),
    chainView(network, "small", props, content),
    badge(state, short),
  );
}

export function view() {
  const groups = plant.root.children;
  return [
    h("h1.unseen", "Overview"),
    h(
      ".cards",
      { class: groups.some(isLarge) ? "maps" : "lists" },
      groups.map((group) => groupCard(group)),
    ),
    h("section.panel.lines", { "aria-label": "Networks" }, plant.networks.map(networkLine)),
    h(".thirds", faults(), inhibited(), bypassed()),
  ];
}
