// Screens are described as trees of `h(...)`, and `patch` makes the document match. Elements that
// stay are kept, so focus, scrolling and typing survive updates. Text only ever becomes text nodes.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = new Set(["value", "checked"]);

/** `h("a.big.red", {href}, ...children)`. `key` ties an element to the thing that it shows. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const props = rest[0]?.constructor === Object && !rest[0].tag ? { ...rest.shift() } : {};
  props.class = [...classes, props.class].filter(Boolean).join(" ") || undefined;
  return { tag: tag || "div", props, children: flatten(rest) };
}

function flatten(items) {
  return items
    .flat(Infinity)
    .filter((item) => item !== null && item !== undefined && item !== false && item !== "")
    .map((item) => (item.tag ? item : String(item)));
}

export function patch(parent, ...items) {
  update(parent, flatten(items));
}

function update(parent, children) {
  const identity = (child, seen) => {
    const kind = child.tag ? `${child.tag} ${child.props.key ?? ""}` : "#text";
    seen.set(kind, (seen.get(kind) ?? 0) + 1);
    return `${seen.get(kind)} ${kind}`;
  };
  const seen = new Map();
  const ids = children.map((child) => identity(child, seen));
  const wanted = new Set(ids);
  const kept = new Map();
  for (const node of [...parent.childNodes]) {
    if (wanted.has(node.identity)) kept.set(node.identity, node);
    else node.remove();
  }
  let next = parent.firstChild;
  children.forEach((child, index) => {
    const node = kept.get(ids[index]) ?? create(child, parent);
    node.identity = ids[index];
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    if (child.tag) {
      update(node, child.children);
      assign(node, child.props);
    } else if (node.textContent !== child) node.textContent = child;
  });
}

function create(child, parent) {
  if (!child.tag) return document.createTextNode("");
  const drawn = child.tag === "svg" || parent.namespaceURI === SVG;
  return drawn ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function assign(node, props) {
  const before = node.props ?? {};
  node.props = props;
  for (const name of Object.keys({ ...before, ...props })) {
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
