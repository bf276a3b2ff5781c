// The screens that the service names, by the first part of their address. `view()` gives the
// content. `alarms(alarm)` says which alarms are the screen's own, and `tab` puts it in the top bar.

import { live } from "./live.js";
import { plant } from "./plant.js";

export const SCREENS = new Map();

/** What stands above every screen. `verdict()` is a state, its word, and a sentence. */
export const head = {
  verdict: () => (live.fresh ? ["ok", "Live", ""] : ["unknown", "No data", ""]),
  banner: () => null,
};

export async function loadScreens() {
  const [own, ...modules] = await Promise.all([
    plant.banner && import(`./${plant.banner}.js`),
    ...plant.screens.map(({ module }) => import(`./pages/${module}.js`)),
  ]);
  Object.assign(head, own);
  plant.screens.forEach(({ path, tab, under }, index) =>
    SCREENS.set(path.split("/")[0], { ...modules[index], tab, under }),
  );
}
