// The card of one response: its prediction, its limits, its verdict, and its plots.

import { responseAxis } from "./axes.js";
import { CurvePlot } from "./curve.js";
import { element, setText } from "./dom.js";
import { chanceCaption, limitFields } from "./limits.js";
import { hasLimit } from "./model.js";
import { chanceText, numberText, predictionTexts } from "./numbers.js";
import { Profile } from "./profile.js";

const NARROWEST_PROFILE = 130; // pixels

/** What is predicted, with a curve's present time. */
export function quantityText(response, time) {
  if (!response.time) return response.quantity;
  const { label, values, unit } = response.time;
  return `${response.quantity} at ${label} ${numberText(values[time], 6)} ${unit}`.trim();
}

function verdictOf({ verdict, standIn }) {
  const summary = element("summary", {}, element("b", {}, verdict.grade), ` ${verdict.headline}`);
  const details = element("details", { class: `verdict ${verdict.grade}` }, summary, element("p", {}, verdict.details));
  details.open = verdict.grade === "poor";
  return [details, ...(standIn ? [element("p", { class: "stand-in" }, standIn)] : [])];
}

export class ResponseCard {
  constructor(index, session, copyCurve) {
    const response = session.model.responses[index];
    Object.assign(this, { index, session, vertical: null });
    const part = (tag, name) => (this[name] = element(tag, { class: name }));
    this.heading = element("h2", { id: `response-${index}` });
    const reading = element(
      "div",
      { class: "reading" },
      this.heading,
      element(
        "p",
        {},
        part("span", "prediction"),
        " ",
        element("span", { class: "unit" }, response.unit),
        part("span", "flag"),
      ),
      part("p", "interval"),
    );
    const odds = element("p", { class: "odds" }, part("b", "chance"), " ", part("span", "meaning"));
    const goal = element("div", { class: "goal" }, limitFields(response, index, session), odds);
    this.curve = response.time && new CurvePlot(response, index, session, copyCurve);
    this.profiles = session.space.inputs.map((input) => new Profile(input, index, session));
    this.grid = element(
      "div",
      { class: "profiles" },
      this.profiles.map(({ node }) => node),
    );
    this.node = element(
      "section",
      { class: "card response", "aria-labelledby": this.heading.id },
      element("div", { class: "head" }, reading, goal),
      part("div", "trust"),
      this.curve?.node,
      this.grid,
    );
    this.plots = [...this.profiles, ...(this.curve ? [this.curve] : [])].map(({ plot }) => plot);
  }

  /** Put the profiles in as few rows as suit a card of that many pixels, and make those rows about equally long. */
  arrange(pixels) {
    const rows = Math.ceil(this.profiles.length / Math.max(Math.floor(pixels / NARROWEST_PROFILE), 1));
    this.grid.style.setProperty("--columns", Math.ceil(this.profiles.length / rows));
  }

  /** The limits that can be drawn against the response's axis. */
  get limitValues() {
    const { low, high } = this.session.limits[this.index];
    return this.response.kind === "binary" ? [] : [low, high].filter((end) => end !== null);
  }

  /** Show the numbers of the present setting, from `Model.assessed`. */
  update({ predictions, chances, allowed, supported }) {
    const { index, session } = this;
    const response = session.model.responses[index];
    if (response !== this.response) this.trust.replaceChildren(...verdictOf(response));
    this.response = response;
    this.present = predictions[index];
    this.node.classList.toggle("absent", Boolean(response.absent));

    const { mean, interval } = predictionTexts(this.present);
    const subject = { gaussian: "a new run", count: "the mean count" }[response.kind] ?? "that chance";
    const limits = session.limits[index];
    setText(this.heading, quantityText(response, session.times[index]));
    setText(this.prediction, mean);
    setText(this.interval, `${interval}, the ${numberText(100 * session.level, 6)}% interval of ${subject}`);
    setText(this.flag, supported ? "" : allowed ? "not supported by the runs" : "not allowed");
    setText(this.chance, hasLimit(limits) ? chanceText(chances[index]) : "");
    setText(
      this.meaning,
      hasLimit(limits) ? chanceCaption(response, limits) : "Set a limit to see the chance of meeting it.",
    );
  }

  /** Draw the `sweep` of each input. They share one axis, so the steepest is of the input that matters most. */
  drawProfiles(sweeps) {
    if (this.response.absent) return this.plots.forEach((plot) => plot.clear());
    const points = sweeps.flatMap((swept) => swept?.points ?? []);
    const predictions = points.filter(({ allowed }) => allowed).map((point) => point.predictions[this.index]);
    const { mean, lower, upper } = this.present;
    this.vertical = responseAxis(this.vertical, predictions, [mean, lower, upper], this.limitValues);
    this.profiles.forEach((profile, k) => profile.draw(sweeps[k], this.vertical, this.present, this.limitValues));
  }
}
