// The slider and the box, or the menu, of one input.

import { element, menu, numberBox, setText } from "./dom.js";
import { clamp, nearestPosition, numberText } from "./numbers.js";
import { applies } from "./space.js";

const SLIDER_STEPS = 200;

/** A slider beside a box. `slide` and `type` get the new value, and `show` takes one that was set elsewhere. */
export function slidingNumber(quantity, id, slide, type) {
  const stops = quantity.count <= SLIDER_STEPS || quantity.values ? quantity.grid(Infinity) : null;
  let shown = null;
  const describe = (value) => slider.setAttribute("aria-valuetext", `${value} ${quantity.unit}`.trim());
  const input = () => {
    // A fine step may leave a stepped value as it is, so the slider keeps the position that it was given.
    shown = stops ? stops[slider.valueAsNumber] : quantity.atShare(slider.valueAsNumber / SLIDER_STEPS);
    field.show(shown);
    describe(shown);
    slide(shown);
  };
  const most = stops ? stops.length - 1 : SLIDER_STEPS;
  const slider = element("input", { type: "range", min: 0, max: most, "aria-label": quantity.label, input });
  const field = numberBox({ id }, (value) => {
    if (value === null) return "Type a number.";
    if (quantity.log && value <= 0) return "This input has a logarithmic scale, so it must be above 0.";
    shown = null;
    type(value);
  });
  const show = (value) => {
    if (value === shown && !field.complaint.textContent) return;
    shown = value;
    field.show(value);
    describe(value);
    slider.value = stops ? nearestPosition(stops, value) : clamp(quantity.share(value), 0, 1) * SLIDER_STEPS;
  };
  return { ...field, slider, show };
}

export function captionLabel({ label, unit }, id) {
  return element(
    "label",
    { for: id },
    element("bdi", {}, label),
    unit && element("span", { class: "unit" }, ` (${unit})`),
  );
}

function scaleNote({ log, step, values }) {
  return [log && "log scale", step && `steps of ${step}`, values && "listed values"].filter(Boolean).join(", ");
}

export class InputControl {
  constructor(input, session) {
    const id = `input-${input.column}`;
    const move = (value) => session.move([[input, value]]);
    this.input = input;
    this.note = element("p", { class: "note" });
    this.node = element("div", { class: "control" }, captionLabel(input, id));
    if (input.levels) {
      const select = menu({ id }, input.levels, 0, move);
      this.fields = [select];
      this.show = (code) => (select.value = code);
      this.node.append(select, this.note);
    } else {
      const { box, slider, complaint, show } = slidingNumber(input, id, move, (value) => session.type(input, value));
      const ends = [numberText(input.low), scaleNote(input), numberText(input.high)];
      const legend = element(
        "div",
        { class: "ends" },
        ends.map((text) => element("span", {}, text)),
      );
      this.fields = [box, slider];
      this.show = show;
      this.node.append(box, slider, legend, complaint, this.note);
    }
  }

  update(setting, { strays }) {
    const active = applies(this.input, setting);
    this.show(setting[this.input.column]);
    for (const field of this.fields) field.disabled = !active;
    this.node.classList.toggle("idle", !active);
    this.node.classList.toggle("stray", strays.includes(this.input));
    setText(this.note, active ? "" : `Applies only where ${this.input.when.text}.`);
  }
}
