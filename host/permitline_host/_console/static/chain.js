// A network as its daisy chain of nodes and cables.

import { h } from "./dom.js";
import { nodeLabel } from "./format.js";
import { networkOf, nodeOf } from "./status.js";
import { mark } from "./widgets.js";

export const errorsOf = (node) =>
  Object.values(node.counters).reduce((sum, count) => sum + count, 0);

/** The network's state, a sentence that says where it is broken, and a shorter one if need be. */
export function diagnosis({ name, chain }) {
  if (!networkOf(name).linked) return ["unknown", "The MN is not heard"];
  const cut = chain.findIndex((node, at) => at > 0 && nodeOf(name, node).cable === "fault");
  if (cut > 0) {
    const [near, far] = [nodeLabel(chain[cut - 1]), nodeLabel(chain[cut])];
    return [
      "fault",
      `Cable cut between ${near} and ${far}, or ${far} has no power`,
      `Broken at ${far}`,
    ];
  }
  for (const state of ["fault", "unknown"]) {
    const nodes = chain.filter((node) => nodeOf(name, node).state === state).map(nodeLabel);
    const word = state === "fault" ? "not running" : "not known";
    if (nodes.length) return [state, `${nodes.join(", ")} ${word}`, `${nodes.length} ${word}`];
  }
  return ["ok", `${chain.length} nodes running`];
}

/** `content(node, status)` fills each node's box, and `props(node)` makes it a link. */
export function chainView({ name, chain, cables }, size, props, content) {
  const hop = (node, at) => {
    const status = nodeOf(name, node);
    const title =
      at > 0 &&
      `${nodeLabel(chain[at - 1])} to ${nodeLabel(node)}, ${cables[at - 1]} m: ${status.cable}`;
    const label =
      status.cable === "fault" ? [mark("fault"), h("b", "cut")] : h("small", `${cables[at - 1]} m`);
    return h(
      ".hop",
      at > 0 && h(".cable", { class: status.cable, title }, label),
      h(
        "a.node",
        {
          class: status.state,
          title: `${nodeLabel(node)}: ${status.nmt || "unknown"}`,
          ...props(node),
        },
        content(node, status),
      ),
    );
  };
  return h(".chain", { class: `${size}${chain.length <= 7 ? " short" : ""}` }, chain.map(hop));
}
