// Making elements. Names are inserted as text, so they are never read as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// Adds an element to an SVG.
export function add(parent, tag, attributes = {}, text = "") {
  const made = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return parent.appendChild(made);
}

// The element is left alone unless its text has changed, or a screen reader would read it again.
export function setText(shown, text) {
  if (shown.textContent !== text) shown.textContent = text;
}
