// The screens, by the first part of their address. `view()` gives the content. `alarms(alarm)` says
// which alarms are the screen's own, and `tab` puts it in the top bar.

import * as alarms from "./pages/alarms.js";
import * as group from "./pages/group.js";
import * as history from "./pages/history.js";
import * as matrix from "./pages/matrix.js";
import * as network from "./pages/network.js";
import * as overview from "./pages/overview.js";
import * as postMortem from "./pages/post-mortem.js";
import * as signal from "./pages/signal.js";
import * as simulation from "./pages/simulation.js";
import * as trends from "./pages/trends.js";

export const SCREENS = {
  "": { ...overview, tab: "Overview" },
  group: { ...group, under: "" },
  signal: { ...signal, under: "" },
  network: { ...network, tab: "Network" },
  matrix: { ...matrix, tab: "Matrix" },
  alarms: { ...alarms, tab: "Alarms" },
  history: { ...history, tab: "History" },
  "post-mortem": { ...postMortem, tab: "Post-mortem" },
  trends: { ...trends, tab: "Trends" },
  simulation: { ...simulation, tab: "Simulation", simulated: true },
};
