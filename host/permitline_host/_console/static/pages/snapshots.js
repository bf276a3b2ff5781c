// Save, compare and restore. A restore is offered only after its dry run has been shown.

import { reason } from "../actions.js";
import { Loader, address, post, session } from "../api.js";
import { allowed, ask, field, tell } from "../dialog.js";
import { changing, h, redraw } from "../dom.js";
import { counted, exactly, moment, number } from "../format.js";
import { live } from "../live.js";
import { plant } from "../plant.js";
import { amend, query } from "../router.js";
import { badge, button, empty, grid, heading, loaded, panel } from "../widgets.js";

const LIST_MS = 5000;
const DIFF_MS = 2000;

const list = new Loader();
const diff = new Loader();
let changes = 0;
let result = null;

export const alarms = () => false;

const go = (values) => {
  const own = Object.entries({ ...Object.fromEntries(query()), ...values }).filter(([, v]) => v);
  amend(`/snapshots?${new URLSearchParams(own)}`);
};
const input = (name, props) => h("input", { name, maxlength: 200, autocomplete: "off", ...props });
const signed = () => h("p.soft", `This is logged under the name ${session.user?.name}.`);
const more = (count) => count > 0 && h("span.more", `and ${number(count)} more`);

async function save() {
  if (!(await allowed(plant.roles["snapshots/save"]))) return;
  const body = () => [
    h("p", "Saves the setpoints and the readings of the last cycle."),
    field("Name", input("name", { required: true, maxlength: 90, autofocus: true })),
    field("Comment (optional)", input("comment")),
    field("Only these PVs, points or groups (optional)", input("only")),
    signed(),
  ];
  const run = async (values) => {
    const { name, missing } = await post("snapshots/save", values);
    changes += 1;
    go({ name, other: "", only: "" });
    if (missing) tell(`${name} is incomplete: ${counted(missing, "PV")} did not deliver.`, true);
    else tell(`${name} is saved.`);
  };
  await ask({ title: "Save a snapshot", body, verb: "Save", run });
}

function steps({ rows, more: hidden }) {
  const row = ([pv, , before, saved, problem]) =>
    h(
      "tr",
      { class: problem && "failed" },
      h("td.name", pv),
      h("td", before),
      h("td", saved),
      h("td", problem),
    );
  const table = grid(["PV", "Before", "Saved", ""], rows.map(row));
  return rows.length ? h(".steps", table, more(hidden)) : empty("No setpoint differs.");
}

async function restore(name, only, dry) {
  const route = dry ? "snapshots/dry-run" : "snapshots/restore";
  if (!(await allowed(plant.roles[route]))) return;
  const part = only ? `${only} of ${name}` : name;
  const show = (title, outcome) => {
    [result, changes] = [{ name, title, ...outcome }, changes + 1];
    redraw();
  };
  let plan;
  try {
    plan = await post("snapshots/dry-run", { name, only });
  } catch (error) {
    return tell(error.message, true);
  }
  if (dry) return show(`Dry run of ${part}`, plan);
  const body = () => [
    h(plan.ok ? "p" : "p.caution", `${plan.verdict}. The present state is saved first.`),
    steps(plan),
    reason(true),
    signed(),
  ];
  const run = async (values) => {
    const outcome = await post(route, { name, only, ...values });
    show(`Restore of ${part}`, outcome);
    tell(outcome.verdict, !outcome.ok);
  };
  await ask({ title: `Restore ${part}`, body, verb: "Restore", grave: true, run });
}

function fileRow(file, chosen) {
  const href = `/snapshots?${new URLSearchParams({ name: file.name })}`;
  const kind = file.cycle ? "one cycle" : "";
  const facts = [file.time && moment(file.time), counted(file.count, "PV"), kind, file.user];
  return h(
    "a.saved",
    { key: file.name, href, "aria-current": file.name === chosen && "true" },
    h("b.name", file.name),
    file.error && badge("invalid", "unreadable"),
    file.missing > 0 && badge("minor", `${number(file.missing)} missing`),
    h("small", file.error ?? facts.filter(Boolean).join(" · ")),
    file.comment && h("small", file.comment),
  );
}

function differences({ compared, rows, more: hidden }, name, other) {
  if (!rows.length) return empty(`All ${counted(compared, "PV")} are the same, within tolerance.`);
  const row = ([pv, role, first, second, detail, kind]) =>
    h(
      "tr",
      h("td.name", pv),
      h("td.soft", role),
      h("td", first),
      h("td", second),
      h("td", { class: kind !== "changed" && "lacking" }, detail),
    );
  return [grid(["PV", "Role", name, other || "Now", "Difference"], rows.map(row)), more(hidden)];
}

function comparison(file, files) {
  const { name } = file;
  const [other, only] = ["other", "only"].map((key) => query().get(key) ?? "");
  const tick = other ? 0 : Math.floor(live.now / DIFF_MS);
  diff.want("snapshots/diff", { name, other, only }, `${changes} ${tick}`);
  const option = (value, text) => h("option", { value, selected: value === other }, text);
  const others = files.filter((each) => each !== file && !each.error);
  const download = (text, as) =>
    h("a.button", { href: address("snapshots/file", { name, as }), download: true }, text);
  const able = { disabled: !live.fresh };
  const onchange = (key) => (event) => go({ [key]: event.target.value.trim() });
  const found = diff.data?.rows.length + diff.data?.more;
  const counts = (live.fresh || other) && diff.data && `${number(found)} of ${counted(diff.data.compared, "PV")} differ`;
  return panel(
    h("span.name", name),
    file.cycle ? `The cycle that ${file.cycle} marked at ${exactly(file.time)}` : "",
    h(
      ".tools",
      h(
        "label",
        "Against",
        h(
          "select",
          { onchange: onchange("other") },
          option("", "the machine now"),
          others.map((each) => option(each.name, each.name)),
        ),
      ),
      h(
        "label",
        "Only",
        input("only", { value: only, placeholder: "PVs, points, groups", onchange: onchange("only") }),
      ),
      h("span.note"),
      button("Dry run", () => restore(name, only, true), able),
      button("Restore", () => restore(name, only, false), { ...able, class: "grave" }),
    ),
    live.fresh || other
      ? loaded(diff, (data) => differences(data, name, other))
      : empty("The machine is not heard."),
    h("footer.tools", h("span.note", counts), download("Download", ""), download("As BURT", "burt")),
  );
}

function outcome({ title, ok, verdict, backup, ...rest }) {
  const close = changing(() => (result = null));
  const href = `/snapshots?${new URLSearchParams({ name: backup })}`;
  return panel(
    [title, ok ? badge("ok", "no failure") : badge("major", "failures")],
    button("Close", close),
    h("p.told", `${verdict}. `, backup && ["The previous state is in ", h("a", { href }, backup), "."]),
    steps(rest),
  );
}

export function view() {
  list.want("snapshots", {}, `${changes} ${Math.floor(live.now / LIST_MS)}`);
  const content = ({ files }) => {
    if (!files.length) return panel("Saved", "", empty("No snapshot has been saved yet."));
    const wanted = query().get("name");
    const file = files.find(({ name }) => name === wanted) ?? files[0];
    // What is shown, and would be restored, must not change when a newer file appears.
    if (file.name !== wanted) go({ name: file.name });
    return h(
      ".snapshots",
      panel(
        "Saved",
        number(files.length),
        files.map((each) => fileRow(each, file.name)),
      ),
      h(
        ".stack",
        result?.name === file.name && outcome(result),
        file.error ? h("p.error", file.error) : comparison(file, files),
      ),
    );
  };
  const saving = button("Save a snapshot", save, { class: "primary", disabled: !live.fresh });
  return [heading("Snapshots", h(".tools", saving)), loaded(list, content)];
}
