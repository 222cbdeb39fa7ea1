// Builds the page from elements and text. No string is ever parsed as markup.

/** @typedef {Node | string} Child */

/** @param {string} id */
export function byId(id) {
  return typed(id, HTMLElement);
}

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function typed(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page lacks #${id}`);
  return found;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...Child} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...Child} children
 */
export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * Leaves alone the children that have not changed, and so whatever text is selected in them.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild?.remove();
}

/**
 * @param {Child} content
 * @param {string} [className]
 */
export function cell(content, className = "") {
  return element("td", className, content);
}

/**
 * Text that a user chose. Its writing direction cannot spill into what follows.
 * @param {string} text
 */
export function literal(text) {
  return element("bdi", "literal", text);
}

/**
 * @param {string} text
 * @param {"good" | "warning" | "bad" | ""} tone
 */
export function badge(text, tone) {
  return element("span", `badge ${tone}`, text);
}
