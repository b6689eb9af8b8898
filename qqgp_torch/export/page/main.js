// Loads the model that the file holds, builds the page, and draws it after every change.

import { COARSE_GRID, Contour, FINE_GRID } from "./contour.js";
import { InputControl, captionLabel } from "./controls.js";
import { copyText, curveCsv, settingsCsv } from "./csv.js";
import { byId, element, menu, setText } from "./dom.js";
import { Model } from "./model.js";
import { PinTable } from "./pins.js";
import { sweep } from "./profile.js";
import { ResponseCard } from "./response.js";
import { DRAWN, restarting } from "./scheduler.js";
import { Session } from "./session.js";
import { Space } from "./space.js";
import { showStatus } from "./status.js";

class Explorer {
  constructor(description, space, models) {
    const session = new Session(
      description,
      space,
      models,
      restarting(() => this.drawing()),
    );
    const copyCurve = (index) => () => copyText(curveCsv(index, session), "The curve was copied as CSV.");
    this.session = session;
    this.controls = space.inputs.map((input) => new InputControl(input, session));
    this.cards = session.model.responses.map((_, index) => new ResponseCard(index, session, copyCurve(index)));
    this.contour = space.inputs.length > 1 ? new Contour(session) : null;
    this.pins = new PinTable(session);
    this.plots = [...this.cards.flatMap(({ plots }) => plots), ...(this.contour ? [this.contour.plot] : [])];

    if (session.fidelityName !== null) this.addFidelityMenu();
    byId("controls").append(...this.controls.map(({ node }) => node));
    byId("responses").append(...this.cards.map(({ node }) => node));
    byId("key-ruled-out").hidden = !space.constraints.length && !space.forbidden.length;
    byId("pin").addEventListener("click", () => session.pin());
    byId("reset").addEventListener("click", () => session.restore(session.start));
    byId("copy").addEventListener("click", () => this.copySettings());
    setText(byId("version"), description.version);
    byId("loading").hidden = true;
    byId("explorer").hidden = false;
    new ResizeObserver(session.changed).observe(byId("full-width"));
    session.changed();
  }

  addFidelityMenu() {
    const { session } = this;
    const choose = (fidelity) => session.restore({ setting: session.setting, fidelity });
    this.fidelities = menu(
      { id: "fidelity" },
      session.models.map(({ label }) => label),
      session.fidelity,
      choose,
    );
    const label = captionLabel({ label: session.fidelityName, unit: "fidelity" }, "fidelity");
    byId("controls").append(element("div", { class: "control" }, label, this.fidelities));
  }

  /** The present setting, in the form of a pin's entry. */
  get present() {
    const { model, setting, times, limits } = this.session;
    return { model, setting, outcome: model.assessed(setting, times, limits) };
  }

  copySettings() {
    const entries = [this.present, ...this.pins.entries];
    const message = entries.length > 1 ? "This setting and the pins were copied." : "This setting was copied.";
    copyText(settingsCsv(entries, this.session), message);
  }

  /** The numbers come first, then the plots, and last a finer contour. A plot is dimmed while it is out of date. */
  *drawing() {
    const { session, cards, contour } = this;
    const start = performance.now();
    for (const card of cards) card.arrange(byId("full-width").clientWidth);
    for (const plot of this.plots) plot.measure();
    for (const plot of this.plots) plot.node.classList.add("stale");

    const { present } = this;
    if (this.fidelities) this.fidelities.value = session.fidelity;
    for (const control of this.controls) control.update(session.setting, present.outcome);
    for (const card of cards) card.update(present.outcome);
    showStatus(session, present.outcome);
    this.pins.draw(present);
    for (const card of cards) card.curve?.draw(card.present, card.limitValues);

    const sweeps = [];
    for (const input of session.space.inputs) sweeps.push(yield* sweep(input, session));
    for (const card of cards) card.drawProfiles(sweeps);
    if (contour) {
      yield* contour.compute(COARSE_GRID);
      contour.draw(cards[contour.index].limitValues);
    }
    yield DRAWN;
    performance.clearMeasures("redraw");
    performance.measure("redraw", { start }); // the browser has painted by now

    if (contour && contour.grid.count < FINE_GRID) {
      yield* contour.compute(FINE_GRID);
      contour.draw(cards[contour.index].limitValues);
    }
  }
}

try {
  const description = JSON.parse(byId("model").textContent);
  const space = new Space(description.space);
  const models = description.models.map((model) => Model.load(model, description.models.at(-1), space));
  new Explorer(description, space, await Promise.all(models));
} catch (error) {
  setText(byId("loading"), `The model could not be opened. The page needs a browser from 2023 or later. (${error})`);
  throw error;
}
