// Building the page. A string only ever becomes a text node or an attribute's value, never markup.

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

/** An attribute whose value is a function listens for the event of that name. */
export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces the children. Lists are flattened, and what is null or false is left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

export const code = (text) => html("code", {}, text);
export const list = (items) => html("ul", {}, items.map((item) => html("li", {}, item)));
export const quiet = (...text) => html("p", { class: "quiet" }, text);
export const state = (tone, text) => html("span", { class: `state ${tone}` }, text);
export const card = (title, ...content) => html("section", { class: "card" }, html("h2", {}, title), content);
export const alertOf = (text) => html("p", { role: "alert" }, text);
export const words = (label) => label.replaceAll("_", " ");
export const number = (count) => count.toLocaleString("en");
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");
export const subscriberLink = (id, text = id) => html("a", { href: `#/subscriber/${encodeURIComponent(id)}` }, text);

export function table(headings, rows) {
  const head = html("tr", {}, headings.map((heading) => html("th", { scope: "col" }, heading)));
  const body = rows.map((cells) => html("tr", {}, cells.map((cell) => html("td", {}, cell))));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, head), html("tbody", {}, body)));
}

export function field(label, attributes, hint) {
  const input = html("input", { autocomplete: "off", spellcheck: "false", ...attributes });
  return html("label", {}, label, input, hint && html("small", {}, hint));
}

/** Runs `work` unless the button's last is still running. `disabled` would take the keyboard's focus from it. */
export async function busy(button, work) {
  if (button.hasAttribute("aria-disabled")) return;
  button.setAttribute("aria-disabled", "true");
  try {
    await work();
  } finally {
    button.removeAttribute("aria-disabled");
  }
}

/** Returns a function that draws data into `element`, unless it is the data drawn last, so that a selection lasts. */
export function region(element, draw) {
  let last;
  return (data) => {
    const text = JSON.stringify(data);
    if (text === last) return;
    last = text;
    const focused = element.contains(document.activeElement) && document.activeElement.getAttribute("href");
    fill(element, draw(data));
    if (focused) [...element.querySelectorAll("a")].find((link) => link.getAttribute("href") === focused)?.focus();
  };
}
