// Screens are described as trees of `h(...)`, and `patch` makes the document match. Elements that
// stay are kept, so focus, scrolling and typing survive updates. Text only ever becomes text nodes.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = new Set(["value", "checked"]);

/** `h("a.big.red", {href}, ...children)`. `key` ties an element to the thing that it shows. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const props = rest[0]?.constructor === Object && !rest[0].tag ? { ...rest.shift() } : {};
  if (props.class) classes.push(props.class);
  props.class = classes.join(" ") || undefined;
  return { tag: tag || "div", props, children: flatten(rest) };
}

function flatten(items, flat = []) {
  for (const item of items) {
    if (Array.isArray(item)) flatten(item, flat);
    else if (item || item === 0) flat.push(item.tag ? item : String(item));
  }
  return flat;
}

export function patch(parent, ...items) {
  update(parent, flatten(items));
}

const alike = (a, b) => a !== undefined && a.tag === b.tag && a.props?.key === b.props?.key;
const kind = (child) => (child?.tag ? `${child.tag} ${child.props.key ?? ""}` : typeof child);

function update(parent, children) {
  let node = parent.firstChild;
  let count = 0;
  for (; node && count < children.length && alike(node.shown, children[count]); count += 1) {
    show(node, children[count]);
    node = node.nextSibling;
  }
  if (node || count < children.length) rearrange(parent, node, children.slice(count));
}

/** From the node `first` on, reuses what it can, and moves as little as it can. */
function rearrange(parent, first, children) {
  const spare = new Map();
  for (let node = first; node; node = node.nextSibling) {
    if (!spare.has(kind(node.shown))) spare.set(kind(node.shown), []);
    spare.get(kind(node.shown)).push(node);
  }
  const before = first ? first.previousSibling : parent.lastChild;
  const nodes = children.map((child) => spare.get(kind(child))?.shift() ?? create(child, parent));
  for (const unused of spare.values()) unused.forEach((node) => node.remove());
  let next = before ? before.nextSibling : parent.firstChild;
  nodes.forEach((node, index) => {
    show(node, children[index]);
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  });
}

function show(node, child) {
  if (node.shown === child) return;
  if (child.tag) {
    update(node, child.children);
    assign(node, node.shown?.props ?? {}, child.props);
  } else node.textContent = child;
  node.shown = child;
}

function create(child, parent) {
  if (!child.tag) return document.createTextNode("");
  const drawn = child.tag === "svg" || parent.namespaceURI === SVG;
  return drawn ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function assign(node, before, props) {
  for (const name in { ...before, ...props }) {
    const value = props[name];
    if (name === "key" || value === before[name]) continue;
    if (name === "style") {
      for (const key of Object.keys({ ...before.style, ...value })) {
        node.style.setProperty(key, value?.[key] ?? "");
      }
    } else if (name.startsWith("on")) node[name] = value ?? null;
    else if (PROPERTIES.has(name)) {
      if (node[name] !== value) node[name] = value ?? "";
    } else if (value === undefined || value === null || value === false) node.removeAttribute(name);
    else node.setAttribute(name, value === true ? "" : value);
  }
}

let draw = () => {};
let pending = false;

export function drawWith(render) {
  draw = render;
}

/** Draws once, after whatever is running now. Not by animation frame, which hidden tabs lack. */
export function redraw() {
  if (pending) return;
  pending = true;
  queueMicrotask(() => {
    pending = false;
    draw();
  });
}

/** An event handler that changes what is shown. */
export const changing = (change) => (event) => {
  change(event);
  redraw();
};
