// The answers at the top of a monitor's screens: is all well, does the machine cycle, what is not
// being monitored, and the mode.

import { cell } from "./banner.js";
import { h } from "./dom.js";
import { counted, exactly, number } from "./format.js";
import { live } from "./live.js";
import { census, countOf, groupAt, groupStatus, isOff, known } from "./monitor.js";
import { plant } from "./plant.js";
import { mark } from "./widgets.js";

const VERDICTS = {
  ok: ["ok", "All well"],
  caution: ["inhibit", "Caution"],
  minor: ["inhibit", "Minor"],
  invalid: ["unknown", "Invalid"],
  major: ["fault", "Major"],
};

export function verdict() {
  if (!live.fresh) return ["unknown", "No data", "No point is known"];
  const root = groupAt("");
  const status = groupStatus(root);
  return [...(isOff(status) ? ["off", "Not monitored"] : VERDICTS[status]), census(root)];
}

function cycle() {
  const last = known("cycle");
  const label = plant.monitor.hasMarker ? "Machine cycle" : "Last check";
  if (!last) return cell("cycle", label, "Unknown");
  if (last.marking === false) return cell("first raised", label, "Lost", "no marker is coming");
  if (!last.number) return cell("cycle", label, "Waiting", "for the first one");
  const lacking = last.missing ? `without ${counted(last.missing, "PV")}` : "every PV delivered";
  return cell("cycle", label, exactly(last.time), lacking);
}

function switchedOff() {
  if (!live.fresh) return cell("bypasses", "Not monitored", "Unknown");
  const [unmonitored, broken] = ["unmonitored", "out of order"].map((s) => countOf(groupAt(""), s));
  if (!unmonitored && !broken) return cell("bypasses", "Not monitored", "None", "every point counts");
  const value = [mark("bypassed"), counted(unmonitored + broken, "point")];
  return cell("bypasses raised", "Not monitored", value, `${number(broken)} out of order`);
}

const mode = () =>
  plant.monitor.hasMode
    ? cell("mode", "Mode", known("mode") ?? "Unknown")
    : cell("mode", "Points", number(groupAt("").size));

export function banner() {
  const [state, word, text] = verdict();
  const answer = h("div", h("strong", word), h("p", { title: text }, text));
  const main = h("section.verdict", { class: state, role: "status" }, mark(state), answer);
  return h(".banner", main, cycle(), switchedOff(), mode());
}
