// Building elements. Text only ever enters the page as a text node or an attribute's value, never as markup.

import { typedNumber } from "./numbers.js";

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return node;
}

/** An attribute whose value is a function listens to the event of that name. */
export function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function graphic(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export const byId = (id) => document.getElementById(id);

/** Leaves unchanged text alone, so that a screen reader does not repeat it. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function menu(attributes, labels, chosen, choose) {
  const options = labels.map((label, value) => element("option", { value, selected: value === chosen }, label));
  return element("select", { ...attributes, change: ({ target }) => choose(Number(target.value)) }, options);
}

/**
 * A box for an exact number, with a place for its `complaint`.
 * `accept` gets the number, or null for an empty box, and returns a complaint if it cannot take that.
 */
export function numberBox(attributes, accept) {
  const complaint = element("p", { class: "complaint", role: "alert" });
  const complain = (text) => {
    setText(complaint, text);
    box.setAttribute("aria-invalid", Boolean(text));
  };
  const change = () => {
    const value = box.value.trim() ? typedNumber(box.value) : null;
    complain(Number.isNaN(value) ? "Type a number, such as 1500 or 2.5." : (accept(value) ?? ""));
  };
  const box = element("input", { type: "text", autocomplete: "off", spellcheck: "false", ...attributes, change });
  const show = (value) => {
    box.value = value;
    complain("");
  };
  return { box, complaint, show };
}
