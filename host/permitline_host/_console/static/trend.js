// Archived PVs as steps against time. What was not known is a shaded gap, never a line.

import { Loader } from "./api.js";
import { multiples, widthOf } from "./axis.js";
import { changing, h } from "./dom.js";
import { clock, day, moment } from "./format.js";
import { live } from "./live.js";
import { plant } from "./plant.js";
import { button, loaded } from "./widgets.js";

const STEPS_S = [
  5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400, 172800, 604800,
];
const [LEFT, PAD] = [74, 10];

const worded = (series, value) =>
  value === null || value === undefined
    ? "unknown"
    : (series.labels[value] ?? `${Number(value.toPrecision(6))} ${series.units}`);

/** For the margin, which holds ten characters: the units go before any digit or sign does. */
function brief(series, value) {
  if (series.labels[value] !== undefined) return series.labels[value].slice(0, 12);
  const digits = (count) => `${Number(value.toPrecision(count))}`;
  const forms = [worded(series, value), digits(6), digits(4), value.toExponential(2)];
  return forms.find((text) => text.length <= 10) ?? forms.at(-1);
}

function lane(series, x, until, width, height) {
  const values = series.points.map(([, value]) => value).filter((value) => value !== null);
  const range = series.labels.length ? [0, series.labels.length - 1] : values.length ? values : [0];
  const [low, high] = [Math.min(...range), Math.max(...range)];
  const y = (value) =>
    high === low ? height / 2 : height - PAD - ((value - low) / (high - low)) * (height - 2 * PAD);
  let [path, joined, gapFrom] = ["", false, LEFT];
  const gaps = [];
  series.points.forEach(([time, value], index) => {
    if (value === null) return void (joined = false);
    const [from, to] = [x(time), x(series.points[index + 1]?.[0] ?? until)];
    if (!joined) gaps.push([gapFrom, from]);
    path += `${joined ? "V" : `M${from},`}${y(value)}H${to}`;
    [joined, gapFrom] = [true, to];
  });
  gaps.push([gapFrom, width]);
  return [
    gaps
      .filter(([from, to]) => to - from > 0.5)
      .map(([from, to]) => h("rect.gap", { x: from, width: to - from, height })),
    values.length > 0 &&
      [...new Set([low, high])].map((value) =>
        h("text.end", { x: LEFT - 8, y: y(value) + 4 }, brief(series, value)),
      ),
    h("path.trace", { d: path }),
  ];
}

export class Trend {
  #loader = new Loader();
  #pointed = null;

  /** An `end` of 0 follows the present. */
  view(pvs, periodMs, end, height, remove) {
    const query = [
      ...pvs.map((pv) => ["pv", pv]),
      ["period", periodMs],
      ...(end ? [["to", Math.round(end)]] : []),
    ];
    this.#loader.want(
      "trend",
      query,
      end ? 0 : Math.floor(live.now / Math.max(1000, periodMs / 900)),
    );
    return loaded(this.#loader, (data) => this.#draw(data, height, remove));
  }

  #draw({ from, to, series }, height, remove) {
    const width = widthOf(".trend .plot");
    const x = (time) =>
      Math.round(10 * (LEFT + (Math.max(0, time - from) / (to - from)) * (width - LEFT))) / 10;
    const step =
      1000 * (STEPS_S.find((s) => (s * 1000 * width) / (to - from) > 100) ?? STEPS_S.at(-1));
    const ticks = multiples(from, to, step, new Date(to).getTimezoneOffset() * 60000).filter(
      (time) => x(time) < width - 28,
    );
    const at = this.#pointed === null ? null : from + this.#pointed * (to - from);
    const onpointermove = changing((event) => {
      const share =
        (event.clientX - event.currentTarget.getBoundingClientRect().left - LEFT) / (width - LEFT);
      this.#pointed = share < 0 ? null : share;
    });
    const onpointerleave = changing(() => (this.#pointed = null));
    const row = (one, index) => {
      const value =
        at === null && !live.fresh
          ? null
          : one.points.findLast(([time]) => time <= (at ?? to))?.[1];
      return h(
        ".lane",
        { key: one.name, class: `series${index}` },
        h(
          ".label",
          { title: one.description },
          h("span.name", one.name.replace(`${plant.prefix}:`, "")),
          h("b", one.error || worded(one, value)),
          remove &&
            button("×", () => remove(one.name), {
              class: "quiet",
              "aria-label": `Remove ${one.name}`,
            }),
        ),
        h(
          ".plot",
          { onpointermove, onpointerleave },
          h(
            "svg",
            { height, role: "img", "aria-label": `Trend of ${one.name}` },
            h("path.grid", { d: ticks.map((time) => `M${x(time)},0V${height}`).join("") }),
            lane(one, x, to, width, height),
            at !== null && h("path.cursor", { d: `M${x(at)},0V${height}` }),
          ),
        ),
      );
    };
    const label = (time) =>
      h(
        "text.middle",
        { x: x(time), y: 16 },
        step >= 86400000 ? day(time) : clock(time).slice(0, step < 60000 ? 8 : 5),
      );
    return h(
      ".trend",
      series.map(row),
      h(
        ".lane.times",
        h(".label.soft", `at ${moment(at ?? to)}`),
        h("div", h("svg", { height: 24 }, ticks.map(label))),
      ),
    );
  }
}
