// Starts the console, and draws the frame that every screen stands in.

import { alarmList, levelToSound } from "./alarm-list.js";
import { logIn, logOut, refreshSession, session } from "./api.js";
import { outage } from "./banner.js";
import { askLogin, note, tell } from "./dialog.js";
import { drawWith, h, patch, redraw } from "./dom.js";
import { clock } from "./format.js";
import { goLive, live } from "./live.js";
import { loadPlant, plant } from "./plant.js";
import { amend, startRouter } from "./router.js";
import { SCREENS, head, loadScreens } from "./screens.js";
import { announce, startSound } from "./sound.js";
import { unheard } from "./status.js";
import { button } from "./widgets.js";

const SESSION_CHECK_MS = 30000;
const app = document.getElementById("app");

function topBar(current) {
  const tabs = [...SCREENS]
    .filter(([, screen]) => screen.tab)
    .map(([path, { tab }]) =>
      h("a", { href: `/${path}`, "aria-current": path === current && "page" }, tab),
    );
  const { user } = session;
  const leave = () => logOut().catch((error) => tell(error.message, true));
  return h(
    "header.top",
    button("Skip to the screen", () => document.querySelector("main").focus(), { class: "skip" }),
    h(
      "a.brand",
      { href: "/" },
      h("img", { src: "/_console/static/logo.svg", alt: "" }),
      "Permitline",
    ),
    h("b.plant", { title: plant.hash && `${plant.name}, configuration ${plant.hash}` }, plant.name),
    plant.simulated && h("span.simulated", "Simulated"),
    h("nav", { "aria-label": "Screens" }, tabs),
    h("time", live.fresh ? clock(live.now) : "--:--:--"),
    user && h("span.user", user.name, h("small", user.role)),
    user ? button("Log out", leave) : button("Log in", () => askLogin()),
  );
}

function draw() {
  const path = location.pathname.split("/")[1];
  const screen = SCREENS.get(path) ?? SCREENS.get("");
  const doubtful = unheard().length > 0;
  document.title = `${head.verdict()[1]} · ${plant.name} · Permitline`;
  document.body.classList.toggle("stale", doubtful);
  document.body.classList.toggle("tock", live.fresh && live.now % 2000 >= 1000);
  // Here as well as by a timer, since browsers slow the timers of a hidden tab.
  announce(levelToSound());
  const key = screen.tab ?? location.href;
  patch(
    app,
    topBar(screen.under ?? path),
    h("div", outage()),
    head.banner(),
    h(
      ".work",
      h("main", { key, tabindex: -1, class: `at-${path}` }, screen.view()),
      alarmList(screen.alarms),
    ),
    note && h("p.toast", { role: "status", class: note.failed && "failed" }, note.text),
  );
}

/** A screen that could not be drawn must not be left showing the last good state. */
function drawOrBlank() {
  try {
    draw();
  } catch (error) {
    document.title = "No data · Permitline";
    app.replaceChildren();
    patch(
      app,
      h(".outage", h("b", "NO DATA"), "This screen failed.", h("a", { href: "/" }, "Overview")),
    );
    throw error;
  }
}

async function enter() {
  if (location.pathname !== "/login") return refreshSession();
  const link = location.hash.slice(1);
  amend("/");
  if (link) await logIn({ link }).catch((error) => tell(error.message, true));
  await refreshSession();
  if (!link) askLogin();
}

try {
  await loadPlant();
  await loadScreens();
} catch (error) {
  setTimeout(() => location.reload(), 3000);
  throw error;
}
goLive();
startRouter();
enter();
startSound();
setInterval(() => announce(levelToSound()), 250);
// The first picture is a moment away, and a flash of "no data" would teach people to ignore it.
drawWith(() => live.now && (drawWith(drawOrBlank), drawOrBlank()));
setTimeout(() => (drawWith(drawOrBlank), redraw()), 700);
setInterval(refreshSession, SESSION_CHECK_MS);
addEventListener("focus", refreshSession);
addEventListener("resize", redraw);
addEventListener("keydown", (event) => {
  const search = document.querySelector("main input[type=search]");
  if (event.key !== "/" || !search || event.target.closest("input, dialog")) return;
  event.preventDefault();
  search.focus();
});
