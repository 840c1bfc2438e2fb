/* global document */

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    // Custom properties go through the style object: the page's policy forbids style attributes.
    if (name.startsWith('--')) element.style.setProperty(name, value);
    else element.setAttribute(name, value);
  }
  // `append` makes text of a string, never markup.
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

export const byId = (id) => document.getElementById(id);

/** Leaves alone what has not changed, so that a selection or a tooltip outlives an update. */
export function show(id, ...children) {
  const present = byId(id);
  const wanted = filled(present.cloneNode(), {}, children);
  if (!present.isEqualNode(wanted)) present.replaceChildren(...wanted.childNodes);
}
