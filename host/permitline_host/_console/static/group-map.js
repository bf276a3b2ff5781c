// A group at a glance: its signals if they are few, or else a map of its places against their systems.

import { h } from "./dom.js";
import { groupUrl } from "./plant.js";
import { remembered, tally } from "./status.js";
import { badge, census, groupChip, mark, signalChip, signalRow } from "./widgets.js";

const FEW_SIGNALS = 14;
const IN_A_COLUMN = 6;
const MOST_SYSTEMS = 12;

const stem = (group) => group.name.replace(/\d+$/, "");
const serial = (group) => Number(group.name.slice(stem(group).length));

function spot(group) {
  if (!group) return h("td");
  const { state } = tally(group);
  const title = `${group.path}: ${census(group)}`;
  return h(
    "td",
    h(
      "a.spot",
      { class: state, href: groupUrl(group.path), title, "aria-label": title, tabindex: -1 },
      mark(state),
    ),
  );
}

/** A run of numbered places, such as cell01 to cell20, has its name once and then numbers. */
function placeHeadings(places) {
  const runs = [];
  for (const place of places) {
    if (runs.length && stem(runs.at(-1)[0]) === stem(place)) runs.at(-1).push(place);
    else runs.push([place]);
  }
  const numbered = (run) => run.length > 4;
  const link = (run) => (place) => {
    const props = {
      class: tally(place).state,
      href: groupUrl(place.path),
      title: `${place.name}: ${census(place)}`,
    };
    const label = (numbered(run) && place.name.slice(stem(place).length)) || place.name;
    return h("th", { class: !numbered(run) && "wide" }, h("a", props, label));
  };
  const corner = runs
    .filter(numbered)
    .map((run) => stem(run[0]))
    .join(", ");
  return h(
    "tr",
    h("th.corner", corner),
    runs.map((run) => run.map(link(run))),
  );
}

function map(group) {
  const firsts = [...new Set(group.children.map(stem))];
  const children = group.children.toSorted(
    (a, b) => firsts.indexOf(stem(a)) - firsts.indexOf(stem(b)) || serial(a) - serial(b),
  );
  let places = children.filter((child) => child.children.length);
  const systems = [...new Set(places.flatMap((place) => place.children.map(({ name }) => name)))];
  if (places.length < 3 || systems.length > MOST_SYSTEMS) places = [];
  const row = (system) =>
    h(
      "tr",
      h("th", system),
      places.map((place) => spot(place.children.find(({ name }) => name === system))),
    );
  const rest = children.filter((child) => !places.includes(child));
  return [
    places.length > 0 &&
      h(".scroll", h("table.map", h("thead", placeHeadings(places)), h("tbody", systems.map(row)))),
    h(".chips", rest.map(groupChip), group.own.length <= FEW_SIGNALS && group.own.map(signalChip)),
  ];
}

export const isLarge = (group) => group.signals.length > FEW_SIGNALS;

export const groupCard = (group, listed = !isLarge(group)) =>
  remembered(`card ${listed} ${group.path}`, () => card(group, listed));

function card(group, listed) {
  const { state } = tally(group);
  return h(
    "section.panel.card",
    {
      key: group.path,
      class: `${state}${listed ? "" : " large"}`,
      style: { "--span": Math.ceil(group.signals.length / IN_A_COLUMN) },
    },
    h(
      "header",
      h("h2", h("a", { href: groupUrl(group.path) }, group.name)),
      badge(state, census(group)),
    ),
    listed
      ? h(
          ".rows",
          group.signals.map((signal) => signalRow(signal)),
        )
      : map(group),
  );
}
