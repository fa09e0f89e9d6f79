// Views describe elements with `h`, and `render` brings the page in line with them. Elements that
// stay are kept, and with them focus, scrolling and animations. A string only ever becomes a text
// node or an attribute's value, so no name can turn into markup.

const SVG = "http://www.w3.org/2000/svg";
const drawn = new WeakMap();

/** `key` names an element across renders. An attribute that starts with "on" is a handler. */
export function h(tag, { key, ...attributes }, ...children) {
  return { tag, key, attributes, children };
}

/** The truthy names, as the value of `class`. */
export function classes(...names) {
  return names.filter(Boolean).join(" ");
}

export function render(parent, ...children) {
  const focused = document.activeElement;
  patch(parent, children);
  // Moving an element blurs it.
  if (document.activeElement !== focused && focused?.isConnected) {
    focused.focus({ preventScroll: true });
  }
}

function patch(parent, children) {
  const spare = new Map([...parent.childNodes].map((node) => [drawn.get(node)?.id ?? node, node]));
  const nodes = [];
  children.flat(Infinity).forEach((child, index) => {
    if (isAbsent(child)) return;
    const id = `${child.tag} ${child.key === undefined ? index : `key ${child.key}`}`;
    const node = spare.get(id) ?? create(parent, child.tag);
    spare.delete(id);
    if (child.tag) update(node, child);
    else if (node.data !== String(child)) node.data = child;
    drawn.set(node, { id, attributes: child.attributes });
    nodes.push(node);
  });
  spare.forEach((node) => node.remove());
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function isAbsent(value) {
  return value === null || value === undefined || value === false;
}

function create(parent, tag) {
  if (!tag) return document.createTextNode("");
  const isSvg = tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function update(element, { attributes, children }) {
  const before = drawn.get(element)?.attributes ?? {};
  for (const name of Object.keys({ ...before, ...attributes })) {
    const value = attributes[name];
    if (value === before[name]) continue;
    if (name.startsWith("on")) element[name] = value;
    else if (isAbsent(value)) element.removeAttribute(name);
    else element.setAttribute(name, value);
  }
  patch(element, children);
}
