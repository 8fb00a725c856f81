// Elements are built, never parsed from text, so a name cannot become markup.

const SVG = "http://www.w3.org/2000/svg";

function filled(element, { style = {}, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const [name, value] of Object.entries(style)) element.style[name] = value;
  element.append(...children.flat().filter(Boolean));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS(SVG, tag), attributes, children);
}

export function find(selector) {
  return document.querySelector(selector);
}

/** Touches only the children that changed, so selections, tooltips and scrolling survive. */
export function show(selector, ...content) {
  const parent = find(selector);
  const fresh = filled(document.createDocumentFragment(), {}, content).childNodes;
  const old = [...parent.childNodes];
  for (const extra of old.slice(fresh.length)) extra.remove();
  [...fresh].forEach((child, index) => {
    if (index >= old.length) parent.append(child);
    else if (!child.isEqualNode(old[index])) old[index].replaceWith(child);
  });
}

/** Hides a part that has no data, and says whether it is shown. */
export function reveal(selector, hasData) {
  find(selector).hidden = !hasData;
  return Boolean(hasData);
}

export function empty(text) {
  return html("p", { class: "empty" }, text);
}
