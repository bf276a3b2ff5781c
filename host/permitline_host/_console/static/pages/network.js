// Nodes and cables, with their state and error counters.

import { chainView, diagnosis, errorsOf } from "../chain.js";
import { h } from "../dom.js";
import { counted, fine, nodeLabel, number } from "../format.js";
import { plant, url } from "../plant.js";
import { query } from "../router.js";
import { byUrgency, networkOf, nodeOf } from "../status.js";
import { badge, capped, facts, heading, legend, mark, panel, signalChip } from "../widgets.js";

export const alarms = (alarm) => alarm.group.startsWith("system/");

function selected() {
  const network =
    plant.networks.find(({ name }) => name === query().get("network")) ?? plant.networks[0];
  const node = Number(query().get("node"));
  return [network.name, network.chain.includes(node) ? node : 240];
}

function line(network) {
  const { name, schedule, speed, foreign } = network;
  const { linked, problem, cycleNs, plannedNs, rejected, missed } = networkOf(name);
  const props = (node) => ({
    href: url("/network", { network: name, node }),
    onclick: () =>
      setTimeout(() => document.querySelector(".halves")?.scrollIntoView({ block: "nearest" })),
    "aria-current": String(selected()) === String([name, node]) && "true",
  });
  const content = (node, status) => [
    h("b", mark(status.state), nodeLabel(node)),
    h(
      "span",
      { ok: "running", fault: status.heard ? "stopped" : "lost", unknown: "unknown" }[status.state],
    ),
    h(
      "small",
      { class: (errorsOf(status) > 0 || (status.problem && status.heard)) && "errors" },
      status.problem && status.state === "ok"
        ? "see problem"
        : foreign[node]
          ? "foreign"
          : Object.keys(status.counters).length
            ? counted(errorsOf(status), "error")
            : "–",
    ),
  ];
  const figures = linked && [
    `${schedule}${speed === 1000 ? "" : ` at ${speed} Mbit/s`}, planned cycle ${fine(plannedNs, 1e3, 2)}`,
    cycleNs && `, mean ${fine(cycleNs, 1e3, 2)}`,
    ` · host link: ${number(rejected)} refused, ${number(missed)} missed`,
  ];
  return panel(
    [name, badge(...diagnosis(network))],
    figures || problem,
    chainView(network, "big", props, content),
  );
}

function detail() {
  const [network, node] = selected();
  const status = nodeOf(network, node);
  const file = plant.networks.find(({ name }) => name === network).foreign[node];
  const signals = plant.signals.filter(
    (signal) => signal.network === network && signal.node === node,
  );
  const counter = ([name, meaning]) => {
    const count = status.counters[name];
    return h(
      ".counter",
      { class: count > 0 && "errors", title: meaning },
      h("span.name", name),
      h("span.note", meaning),
      h("b", count === undefined ? "–" : number(count)),
    );
  };
  return h(
    ".halves.even",
    panel(
      `${network} ${nodeLabel(node)}`,
      counted(signals.length, "signal"),
      facts([
        ["NMT state", badge(status.state, status.nmt || "not heard")],
        file && ["Foreign node", plant.simulated ? `a stand-in for ${file}` : file],
        node !== 240 && [
          "Cable towards the MN",
          badge(status.cable, status.cable === "fault" ? "cut" : status.cable),
        ],
        ["Problem", status.problem || (status.state === "unknown" ? "not known" : "none")],
      ]),
      h(".chips", capped(signals.sort(byUrgency), 160, signalChip)),
    ),
    panel(
      "Error counters",
      file ? "a foreign node reports none" : "since the node started",
      h(".counters", Object.entries(plant.counters).map(counter)),
    ),
  );
}

export const view = () => [
  heading("Network", legend(["ok", "fault", "unknown"])),
  plant.networks.map(line),
  detail(),
];
