// Up to eight archived PVs against time, each on its own scale.

import { Loader } from "../api.js";
import { changing, h } from "../dom.js";
import { live } from "../live.js";
import { plant, url } from "../plant.js";
import { amend, query } from "../router.js";
import { Trend } from "../trend.js";
import { button, choice, empty, heading, loaded, searchBox } from "../widgets.js";

const MOST = 8;
const MINUTE = 60000;
const PERIODS = [
  [1, "1 min"],
  [15, "15 min"],
  [60, "1 h"],
  [480, "8 h"],
  [1440, "1 d"],
  [10080, "7 d"],
  [43200, "30 d"],
];

const trend = new Trend();
const names = new Loader();
let text = "";
let minutes = 15;
let end = 0;

const chosen = () => [...new Set(query().getAll("pv"))].slice(0, MOST);
const choose = (pvs) =>
  amend(
    url(
      "/trends",
      pvs.map((pv) => ["pv", pv]),
    ),
  );

/** A monitor's point has its alarm on the status beside the PV that is shown. */
export const alarms = (alarm) =>
  chosen().some(
    (pv) =>
      [alarm.name, `${plant.prefix}:${alarm.signal}`].includes(pv) ||
      (plant.monitor && alarm.name === pv.replace(/[^:]*$/, "STATUS")),
  );

function picker(pvs) {
  const full = pvs.length >= MOST;
  const offer = (pv) =>
    button(`+ ${pv}`, () => choose([...pvs, pv]), {
      key: pv,
      class: "chip name",
      disabled: full,
      "aria-label": `Add ${pv}`,
    });
  const show = (reply) => {
    const others = reply.names.filter((pv) => !pvs.includes(pv));
    return others.length
      ? h(".chips", others.map(offer), reply.more > 0 && h("span.more", `and ${reply.more} more`))
      : empty("No other archived PV matches.");
  };
  return h(
    "section.panel",
    h(
      "header",
      h("h2", "Add a signal"),
      searchBox("Search PVs", text, (value) => (text = value)),
      h("span.aside", `${pvs.length} of ${MOST}`),
    ),
    loaded(names.want("names", { name: text }), show),
  );
}

export function view() {
  const pvs = chosen();
  const move = (steps) =>
    changing(() => {
      end = (end || live.now) + (steps * minutes * MINUTE) / 2;
      if (end >= live.now) end = 0;
    });
  const lanePx = Math.max(52, Math.min(140, (innerHeight - 400) / pvs.length));
  const remove = (pv) => choose(pvs.filter((other) => other !== pv));
  return [
    heading(
      "Trends",
      h(
        "span.tools",
        choice("Period", PERIODS, minutes, (value) => (minutes = value)),
        button("← Earlier", move(-1)),
        button("Later →", move(1), { disabled: !end }),
        button(
          "Now",
          changing(() => (end = 0)),
          { disabled: !end },
        ),
      ),
    ),
    h(
      "section.panel",
      pvs.length
        ? trend.view(pvs, minutes * MINUTE, end, lanePx, remove)
        : empty("Choose up to eight signals below."),
    ),
    picker(pvs),
  ];
}
