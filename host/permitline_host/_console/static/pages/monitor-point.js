// The third tier: one point, with its reference, its limits, its course and its log.

import { Loader } from "../api.js";
import { h } from "../dom.js";
import { exactly, moment } from "../format.js";
import { live } from "../live.js";
import { CHECKS, LABELS, LEVELS, adopt, editLimits, editState, revert } from "../monitor-editor.js";
import {
  figures,
  pace,
  pointNamed,
  pointStatus,
  pvOf,
  stateText,
  statusBadge,
  tone,
  trail,
} from "../monitor.js";
import { overlay } from "../overlay.js";
import { url } from "../plant.js";
import { query } from "../router.js";
import { Trend } from "../trend.js";
import { button, empty, facts, grid, heading, loaded, panel } from "../widgets.js";

const TREND_MS = 15 * 60000;

const [loader, edits, trend] = [new Loader(), new Loader(), new Trend()];

const name = () => query().get("name") ?? "";

export const alarms = (alarm) => alarm.name === pvOf(name(), "STATUS");

function stages(point, status) {
  const [value, reference, difference] = figures(point);
  const stage = (title, text, note, kind = "ok") =>
    h(".stage", { class: kind }, h("h3", title), h("strong", text), h("p", note));
  const follows = point.settings.mode === "setpoint";
  const when = `${point.cyclic ? "of the cycle at" : "at"} ${exactly(point.time)}`;
  const cause = live.fresh ? point.cause || "within its limits" : "not known";
  const isBit = point.kind === "bit";
  const [title, verdict] = isBit
    ? ["Status", status]
    : [point.length ? "Largest difference" : "Difference", difference];
  return h(
    ".stages.figures",
    stage("Live", value, live.fresh && when),
    stage(isBit ? "Normal" : "Reference", reference, follows ? "the setpoint" : !isBit && "stored"),
    stage(title, verdict, cause, status === "caution" ? "minor" : tone(status)),
  );
}

function setting(point, key) {
  const file = point.edited[key];
  const note = file !== undefined && h("small.edited", `file: ${file || "none"}`);
  return [point.settings[key] || "—", note];
}

function limits(point) {
  const used = Object.keys(CHECKS).filter((check) =>
    LEVELS.some((level) => point.settings[`${check}_${level}`] || point.edited[`${check}_${level}`]),
  );
  const row = (check) =>
    h(
      "tr",
      h("th", CHECKS[check]),
      LEVELS.map((level) => h("td", setting(point, `${check}_${level}`))),
    );
  const plain = Object.entries(LABELS).filter(([key]) => key in point.settings);
  const modes = Object.entries(point.modes).map(([mode, state]) => `${state} in ${mode}`);
  return [
    used.length > 0 && grid(["", ...LEVELS], used.map(row)),
    facts([
      ...plain.map(([key, label]) => [label, setting(point, key)]),
      ["State", stateText(point)],
      modes.length > 0 && ["By mode", modes.join("; ")],
      "flag" in point && live.fresh && ["Flag", `${point.flag}; tuner's counter ${point.counter}`],
      ["PV", h("code", point.pv), point.kind === "bit" && `, bit ${point.bit}`],
      point.setpoint && ["Setpoint", h("code", point.setpoint)],
    ]),
  ];
}

function log({ items }) {
  const row = (item) =>
    h(
      "tr",
      h("td.time", moment(item.time)),
      [item.user, item.detail, item.reason || item.result].map((text) => h("td", text)),
    );
  return items.length ? h("table", h("tbody", items.map(row))) : empty("None.");
}

function details(point, status) {
  const archived = point.length ? ["PEAK"] : point.kind === "watch" ? ["VALUE", "DIFF"] : ["VALUE"];
  const pvs = [...archived, "STATUS"].map((suffix) => pvOf(point.name, suffix));
  const trendsUrl = url("/trends", pvs.map((pv) => ["pv", pv]));
  const history = (kind, text) => h("a", { href: url("/history", { kind, name: point.name }) }, text);
  const search = { kind: "actions", exact: point.name, limit: 5 };
  edits.want("history", search, Math.floor(live.now / 3000));
  return [
    stages(point, status),
    h(
      ".halves",
      h(
        ".stack",
        point.arrays && h("section.panel", overlay(point, live.fresh)),
        panel(
          "Last 15 minutes",
          [history("alarms", "Alarm log"), " · ", h("a", { href: trendsUrl }, "Trends")],
          trend.view(pvs, TREND_MS, 0, point.length ? 64 : 96),
        ),
      ),
      h(
        ".stack",
        panel("Limits", "", limits(point)),
        panel("Latest edits", history("actions", "All"), loaded(edits, log)),
      ),
    ),
  ];
}

export function view() {
  const found = pointNamed(name());
  if (!found) return [trail([]), empty(`There is no point “${name()}”.`)];
  const { data } = loader.want("monitor/point", { name: found.name }, pace());
  const [status, target] = [pointStatus(found), { point: found.name }];
  const disabled = !data || !live.fresh;
  return [
    trail(found.group.parts),
    heading(
      found.name,
      statusBadge(status),
      h("span.note", data?.description),
      h(
        "span.tools",
        button("Edit limits…", () => editLimits(data), { disabled }),
        button("State…", () => editState(target, data), { disabled }),
        data?.kind !== "bit" && button("Take as reference…", () => adopt(target), { disabled }),
        Object.keys(data?.edited ?? {}).length > 0 &&
          button("Undo edits…", () => revert(data), { disabled }),
      ),
    ),
    loaded(loader, (point) => details(point, status)),
  ];
}
