// Every active alarm, and the shelved ones.

import { unshelve } from "../actions.js";
import {
  acknowledgeAll,
  activeAlarms,
  alarmButtons,
  alarmClass,
  alarmLink,
  alarmState,
} from "../alarm-list.js";
import { h } from "../dom.js";
import { exactly, matcher, moment, number } from "../format.js";
import { table } from "../live.js";
import { unheard } from "../status.js";
import { badge, button, empty, grid, heading, panel, searchBox } from "../widgets.js";

const SHOWN = 150;

let text = "";

const matching = () => {
  const matches = matcher(text);
  return (alarm) => matches(`${alarm.name} ${alarm.description} ${alarm.group} ${alarm.level}`);
};

export const alarms = (alarm) => !text || matching()(alarm);

const cells = (...contents) => contents.map((content) => h("td", content));

const activeRow = (alarm) =>
  h(
    "tr",
    { key: alarm.name, class: alarmClass(alarm) },
    h("td", badge(alarm.level)),
    h("td.time", exactly(alarm.since)),
    cells(alarmLink(alarm), alarm.description, alarm.group, alarmState(alarm)),
    h("td.buttons", alarmButtons(alarm)),
  );

const shelvedRow = (alarm) =>
  h(
    "tr",
    { key: alarm.name },
    cells(
      alarmLink(alarm),
      alarm.current === "ok" ? "ok" : badge(alarm.current),
      alarm.shelved.user,
      moment(alarm.shelved.until),
      alarm.shelved.reason,
    ),
    h(
      "td.buttons",
      button("Unshelve", () => unshelve(alarm)),
    ),
  );

export function view() {
  const active = activeAlarms().filter(matching());
  const shelved = [...table("alarm").values()].filter((alarm) => alarm.shelved).filter(matching());
  const count =
    active.length > SHOWN
      ? `the first ${SHOWN} of ${number(active.length)}; search for others`
      : number(active.length);
  const none = empty(unheard().length ? "Not known." : "None.");
  return [
    heading(
      "Alarms",
      h(
        "span.tools",
        searchBox("Search alarms", text, (value) => (text = value)),
        acknowledgeAll(active),
      ),
    ),
    panel(
      "Active",
      count,
      active.length
        ? grid(
            ["Level", "Since", "Alarm", "Description", "Group", "State", ""],
            active.slice(0, SHOWN).map(activeRow),
          )
        : none,
    ),
    panel(
      "Shelved",
      number(shelved.length),
      shelved.length
        ? grid(["Alarm", "Now", "By", "Until", "Reason", ""], shelved.map(shelvedRow))
        : none,
    ),
  ];
}
