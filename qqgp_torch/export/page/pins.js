// The table that compares the present setting with the pinned ones. Each setting is a column.

import { byId, element } from "./dom.js";
import { withUnit } from "./inputs.js";
import { hasLimit } from "./model.js";
import { chanceText, predictionTexts } from "./numbers.js";
import { quantityText } from "./response.js";
import { applies } from "./space.js";

export class PinTable {
  constructor(session) {
    this.session = session;
    this.assessments = new WeakMap();
    this.headed = null;
  }

  /** The pins, each with its `outcome` under the present limits and times. */
  get entries() {
    const { pins, times, limits } = this.session;
    const question = JSON.stringify([times, limits]);
    return pins.map((pin) => {
      if (this.assessments.get(pin)?.question !== question) {
        this.assessments.set(pin, { question, outcome: pin.model.assessed(pin.setting, times, limits) });
      }
      return { ...pin, outcome: this.assessments.get(pin).outcome };
    });
  }

  /** The head holds the buttons. It is built only when the pins change, so that they keep the keyboard's focus. */
  drawHead() {
    const { session } = this;
    if (this.headed === session.pins) return;
    this.headed = session.pins;
    const headings = session.pins.map((pin) => {
      const button = (text, label, click) => element("button", { type: "button", "aria-label": label, click }, text);
      const remove = () => {
        session.unpin(pin);
        byId("pin").focus({ preventScroll: true });
      };
      const use = button("Use", `Use pin ${pin.number}`, () => session.restore(pin));
      const drop = button("×", `Remove pin ${pin.number}`, remove);
      return element("th", { scope: "col" }, `Pin\u00a0${pin.number} `, element("span", {}, use, drop));
    });
    byId("pins-head").replaceChildren(element("td"), element("th", { scope: "col" }, "Now"), ...headings);
    byId("pins").classList.toggle("crowded", session.pins.length > 2);
    byId("pins-hint").hidden = session.pins.length > 0;
  }

  draw(present) {
    const { model, space, fidelityName, times, limits } = this.session;
    const entries = [present, ...this.entries];
    const row = (heading, text, name) => {
      const texts = entries.map(text);
      const cells = texts.map((own) => element("td", { class: own !== texts[0] && "differs" }, own));
      return element("tr", { class: name }, element("th", { scope: "row" }, heading), cells);
    };
    const rows = space.inputs.map((input) =>
      row(withUnit(input), ({ setting }) => (applies(input, setting) ? input.text(setting[input.column], 7) : "–")),
    );
    if (fidelityName !== null) rows.push(row(fidelityName, (entry) => entry.model.label));
    model.responses.forEach((response, k) => {
      const texts = ({ outcome }) => predictionTexts(outcome.predictions[k]);
      const heading = withUnit({ label: quantityText(response, times[k]), unit: response.unit });
      rows.push(row(heading, (entry) => texts(entry).mean, "result"));
      rows.push(row("interval", (entry) => texts(entry).interval, "detail"));
      if (hasLimit(limits[k]))
        rows.push(row("meets its limits", ({ outcome }) => chanceText(outcome.chances[k]), "detail"));
    });
    if (limits.filter(hasLimit).length > 1) {
      rows.push(row("Meets all limits", ({ outcome }) => chanceText(outcome.chanceOfAll), "result"));
    }
    rows.push(row("Supported by the runs", ({ outcome }) => (outcome.supported ? "yes" : "no"), "result"));
    this.drawHead();
    byId("pins-body").replaceChildren(...rows);
  }
}
