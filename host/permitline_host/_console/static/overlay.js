// An array over its reference, and below that their difference between its limits.

import { multiples, roundStep, widthOf } from "./axis.js";
import { changing, h } from "./dom.js";
import { figure } from "./monitor.js";

const [LEFT, RIGHT, PAD] = [74, 14, 10];

let pointed = null;

/** Never empty, even for a constant. */
function extent(values) {
  const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  const margin = Math.max((high - low) * 0.06, Math.abs(high) * 1e-6) || 1;
  return [low - margin, high + margin];
}

function chart({ label, height, width, x, ticks, traces, limits = [], reach = [] }) {
  const [low, high] = extent([...traces.flatMap(([, pairs]) => pairs.map(([, v]) => v)), ...reach]);
  const y = (value) => (PAD + ((high - value) / (high - low)) * (height - 2 * PAD)).toFixed(1);
  const levels = multiples(low, high, roundStep(((high - low) * 30) / height));
  const across = (value) => `M${LEFT},${y(value)}H${width - RIGHT}`;
  const line = (pairs) => pairs.map(([i, v], at) => `${at ? "L" : "M"}${x(i)},${y(v)}`).join("");
  const inside = (value) => value !== null && low <= value && value <= high;
  return h(
    "svg",
    { height, role: "img", "aria-label": label },
    h("path.grid", { d: [...levels.map(across), ...ticks.map((i) => `M${x(i)},0V${height}`)].join("") }),
    levels.map((value) => h("text.end", { x: LEFT - 8, y: Number(y(value)) + 4 }, figure(value))),
    limits.map(([level, ...ends]) =>
      h("path.limit", { class: `at-${level}`, d: ends.filter(inside).map(across).join("") }),
    ),
    traces.map(([name, pairs]) => h("path", { class: name, d: line(pairs) })),
    pointed !== null && h("path.cursor", { d: `M${x(pointed)},0V${height}` }),
  );
}

export function overlay({ arrays, length, limits, units }, fresh) {
  const width = widthOf(".overlay");
  const span = width - LEFT - RIGHT;
  const x = (index) => (LEFT + (index / (length - 1)) * span).toFixed(1);
  const ticks = multiples(0, length - 1, Math.max(1, roundStep((length * 80) / span)));
  const [values, differences] = fresh ? [arrays.live, arrays.diff] : [[], []];
  const onpointermove = changing((event) => {
    const share = (event.clientX - event.currentTarget.getBoundingClientRect().left - LEFT) / span;
    pointed = share < 0 || share > 1 ? null : Math.round(share * (length - 1));
  });
  const at = (pairs, signed) =>
    pointed !== null && ` ${figure(pairs.findLast(([i]) => i <= pointed)?.[1], units, signed)}`;
  const key = (name, ...text) => h("span", h("i", { class: name }), text);
  const common = { width, x, ticks };
  const height = Math.max(110, Math.min(260, (innerHeight - 480) / 2));
  return h(
    ".overlay",
    { onpointermove, onpointerleave: changing(() => (pointed = null)) },
    h(
      "p.keys",
      key("live", "live", at(values)),
      key("reference", "reference", at(arrays.reference)),
      h("span.soft", pointed === null ? units : `element ${pointed}`),
    ),
    chart({
      ...common,
      label: "The live array over its reference",
      height: height * 1.15,
      traces: [
        ["reference", arrays.reference],
        ["live", values],
      ],
    }),
    h(
      "p.keys",
      key("difference", "difference", at(differences, true)),
      key("at-minor", "tolerance"),
      key("at-major", "large deviation"),
    ),
    chart({
      ...common,
      label: "Their difference",
      height: height * 0.85,
      traces: [["difference", differences]],
      limits,
      reach: limits[0].slice(1).map((end) => end * 1.5),
    }),
    h(
      "svg",
      { height: 22 },
      ticks.map((index) => h("text.middle", { x: x(index), y: 14 }, String(index))),
    ),
  );
}
