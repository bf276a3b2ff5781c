// The editor of limits, references and states. Every edit is logged, and outlasts a restart.

import { confirmed, reason } from "./actions.js";
import { field } from "./dialog.js";
import { h } from "./dom.js";
import { stateText } from "./monitor.js";

export const LEVELS = ["caution", "minor", "major"];
export const CHECKS = {
  upper: "Upper",
  lower: "Lower",
  band: "Band",
  difference: "Difference",
  ratio: "Ratio",
};
export const LABELS = {
  mode: "Compare with",
  reference: "Stored reference",
  tolerance: "Tolerance",
  coeff: "Coeff",
  normal: "Normal value",
  level: "Level",
  hysteresis: "Hysteresis",
  delay: "Delay",
  stale: "Stale after",
};
const STATES = {
  monitored: "it is checked, and raises alarms",
  unmonitored: "no alarms, and not rolled up",
  "out of order": "the same, and marked as broken",
};

const select = (name, options, value) =>
  h(
    "select",
    { name },
    options.map((option) => h("option", { selected: option === value }, option)),
  );

export function editLimits(point) {
  const { name, settings } = point;
  const input = (key, props) =>
    h("input", { name: key, value: settings[key], maxlength: 100, autocomplete: "off", ...props });
  const choices = {
    mode: point.setpoint ? ["reference", "setpoint"] : ["reference"],
    normal: ["0", "1"],
    level: LEVELS,
  };
  const control = (key) => (choices[key] ? select(key, choices[key], settings[key]) : input(key));
  const plain = Object.keys(LABELS).filter(
    (key) => key in settings && !(key === "reference" && point.length),
  );
  const limit = (check, level) =>
    input(`${check}_${level}`, { "aria-label": `${CHECKS[check]} ${level}` });
  const body = () => [
    point.kind === "analogue" && [
      h(
        ".limit-grid",
        h("span"),
        LEVELS.map((level) => h("b", level)),
        Object.entries(CHECKS).map(([check, label]) => [
          h("b", label),
          LEVELS.map((level) => limit(check, level)),
        ]),
      ),
      h("p.soft", "An empty limit is not checked. Write a band as 20 to 30, and a ratio as 5%."),
    ],
    h(
      ".setting-grid",
      plain.map((key) => field(LABELS[key], control(key))),
    ),
    reason(false),
  ];
  // Only what was changed here, so that another user's edit meanwhile is not undone.
  const shape = ({ reason: why, ...values }) => ({
    reason: why,
    settings: Object.fromEntries(Object.entries(values).filter(([k, v]) => v !== settings[k])),
  });
  const [title, done] = [`Limits of ${name}`, "The limits are saved."];
  const fixed = { point: name };
  return confirmed({ route: "monitor/edit", fixed, shape, title, body, verb: "Save", done });
}

/** `target` is `{point}` or `{group}`. */
export function editState(target, current) {
  const name = target.point ?? target.group;
  const option = ([state, meaning]) =>
    h(
      "label.option",
      h("input", { type: "radio", name: "state", value: state, checked: state === current.ownState }),
      h("b", state),
      h("span.soft", meaning),
    );
  const body = () => [
    current.stateFrom && h("p.caution", `Whatever is chosen, it stays ${stateText(current)}.`),
    h(".options", Object.entries(STATES).map(option)),
    reason(true),
  ];
  const [title, done] = [`State of ${name}`, "The state is saved."];
  return confirmed({ route: "monitor/state", fixed: target, title, body, verb: "Save", done });
}

export function adopt(target) {
  const text = target.point
    ? "The live value becomes the stored reference."
    : "The live value of every point here becomes its stored reference.";
  return confirmed({
    route: "monitor/adopt",
    fixed: target,
    title: `New reference for ${target.point ?? target.group}`,
    body: () => [h("p", text), h("p.caution", "A deviation of now will count as normal."), reason()],
    verb: "Take as reference",
    grave: true,
    done: "The reference is saved.",
  });
}

export const revert = ({ name }) =>
  confirmed({
    route: "monitor/revert",
    fixed: { point: name },
    title: `Undo the edits of ${name}`,
    body: () => [h("p", "Its limits and its reference return to what the file says."), reason()],
    verb: "Undo edits",
    done: "The file's values apply again.",
  });
