// The logs of alarms and of actions, searched by name and period.

import { Loader, address } from "../api.js";
import { changing, h } from "../dom.js";
import { stamp } from "../format.js";
import { live } from "../live.js";
import { url } from "../plant.js";
import { amend, query } from "../router.js";
import {
  badge,
  button,
  choice,
  empty,
  grid,
  heading,
  loaded,
  searchBox,
  signalLink,
} from "../widgets.js";

const COLUMNS = {
  alarms: ["name", "event", "level", "group", "message", "user", "reason"],
  actions: ["action", "name", "detail", "user", "origin", "reason", "result"],
};

const loader = new Loader();
let pages = [];

function cell(item, column) {
  if (column === "name") return h("td", signalLink(item.name));
  return h("td", column === "level" && item.level !== "ok" ? badge(item.level) : item[column]);
}

export function view() {
  const asked = Object.fromEntries(query());
  const kind = asked.kind === "actions" ? "actions" : "alarms";
  const seek = (change) => {
    pages = [];
    amend(url("/history", { ...asked, ...change }));
  };
  const search = { kind, name: asked.name ?? "" };
  for (const end of ["from", "to"]) if (asked[end]) search[end] = new Date(asked[end]).getTime();
  loader.want(
    "history",
    pages.length ? { ...search, page: pages.at(-1) } : search,
    Math.floor(live.now / 3000),
  );
  const period = (end, label) =>
    h(
      "label",
      label,
      h("input", {
        type: "datetime-local",
        value: asked[end] ?? "",
        onchange: ({ target }) => seek({ [end]: target.value }),
      }),
    );
  const row = (item) =>
    h(
      "tr",
      h("td.time", stamp(item.time)),
      COLUMNS[kind].map((column) => cell(item, column)),
    );
  const show = ({ items, next }) => [
    items.length
      ? grid(["time", ...COLUMNS[kind]], items.map(row))
      : empty("Nothing was logged that matches."),
    (next || pages.length > 0) &&
      h(
        "footer.tools",
        button(
          "Newer",
          changing(() => pages.pop()),
          { disabled: !pages.length },
        ),
        button(
          "Older",
          changing(() => pages.push(next)),
          { disabled: !next },
        ),
      ),
  ];
  return [
    heading(
      "History",
      choice(
        "Which log",
        [
          ["alarms", "Alarms"],
          ["actions", "Actions"],
        ],
        kind,
        (value) => seek({ kind: value }),
      ),
      h(
        "span.tools",
        searchBox("Search names", search.name, (name) => seek({ name })),
        period("from", "From"),
        period("to", "to"),
        h("a.button", { href: address("history.csv", search), download: true }, "Export CSV"),
      ),
    ),
    h("section.panel.log", loaded(loader, show)),
  ];
}
