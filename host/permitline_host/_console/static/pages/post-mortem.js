// The trips that were recorded, and the chosen one as a timeline and a list of events.

import { Loader } from "../api.js";
import { changing, h } from "../dom.js";
import { counted, matcher, moment, nodeLabel, offset, stamp } from "../format.js";
import { live } from "../live.js";
import { url } from "../plant.js";
import { query } from "../router.js";
import { Timeline } from "../timeline.js";
import { button, empty, grid, heading, loaded, panel, searchBox, signalLink } from "../widgets.js";

const LISTED = 200;

const [trips, trip] = [new Loader(), new Loader()];
const timeline = new Timeline();
let text = "";
let pages = [];

export const alarms = (alarm) =>
  Boolean(trip.data?.events.some((event) => event.signal && event.signal === alarm.signal));

function eventRow(event) {
  const place = `${event.network} ${nodeLabel(event.node)}`;
  return h(
    "tr",
    { class: event.first && "first" },
    h("td.time", `${event.exact ? "" : "≈ "}${offset(event.t)}`),
    [
      signalLink(event.signal),
      event.kind,
      event.state,
      place,
      event.first ? `First fault. ${event.text}` : event.text,
    ].map((content) => h("td", content)),
  );
}

function record(data) {
  const matches = matcher(text);
  const events = data.events.filter((event) =>
    matches(`${event.signal} ${event.kind} ${event.network} ${nodeLabel(event.node)}`),
  );
  const count =
    events.length > LISTED
      ? `the first ${LISTED} of ${counted(events.length, "event")}`
      : counted(events.length, "event");
  return [
    h(
      "section.panel",
      h(
        "header",
        h("h2", data.name),
        h("span.note", { title: data.summary }, `${stamp(data.time)} · ${data.summary}`),
        timeline.tools(),
      ),
      timeline.view(data.key, events),
    ),
    panel(
      "Events",
      `${count}${data.dropped ? `; ${data.dropped} more were not kept` : ""}; ≈ was not stamped by the fabric`,
      grid(
        ["Time", "Signal", "Kind", "State", "Node", "Note"],
        events.slice(0, LISTED).map(eventRow),
      ),
    ),
  ];
}

export function view() {
  const version = Math.floor(live.now / 2000);
  trips.want("post-mortems", pages.length ? { page: pages.at(-1) } : {}, version);
  const show = ({ items, next }) => {
    const key = query().get("key") ?? items[0]?.key;
    if (!key) return h("section.panel", empty("No trip has been recorded."));
    const link = (item) =>
      h(
        "a.trip",
        {
          key: item.key,
          href: url("/post-mortem", { key: item.key }),
          "aria-current": item.key === key && "true",
        },
        h("span.name", item.name),
        h("time", moment(item.time)),
      );
    const newest = !pages.length && key === items[0]?.key;
    return [
      h(
        "nav.trips",
        { "aria-label": "Trips" },
        pages.length > 0 &&
          button(
            "Newer",
            changing(() => pages.pop()),
          ),
        items.map(link),
        next &&
          button(
            "Older",
            changing(() => pages.push(next)),
          ),
      ),
      loaded(trip.want("post-mortem", { key }, newest || trip.error ? version : 0), record),
    ];
  };
  return [
    heading(
      "Post-mortem",
      h(
        "span.tools",
        searchBox("Filter signals", text, (value) => (text = value)),
      ),
    ),
    loaded(trips, show),
  ];
}
