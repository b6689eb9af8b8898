// How the responses change along one input, while the others stay at the present setting.

import { element, graphic, setText } from "./dom.js";
import { withUnit } from "./inputs.js";
import { nearestPosition, predictionTexts } from "./numbers.js";
import { Plot } from "./plot.js";
import { applies } from "./space.js";

const [LEAST_POINTS, POINTS_IN_ALL] = [25, 120]; // few profiles are wide, and get more points each
const PROFILE_HEIGHT = 150;

/** The model along an input's axis, or null if it does not apply. It yields after each setting. */
export function* sweep(input, { model, space, setting, times }) {
  if (!applies(input, setting)) return null;
  const present = setting[input.column];
  const axis = input.around(present);
  const count = Math.max(LEAST_POINTS, Math.floor(POINTS_IN_ALL / space.inputs.length) + 1);
  const points = [];
  for (const value of [...new Set([...axis.grid(count), present])].sort((a, b) => a - b)) {
    points.push({ value, ...model.at(value === present ? setting : space.moved(setting, [[input, value]]), times) });
    yield;
  }
  return { axis, points };
}

/** The stretches [from, to] of an axis, in shares, whose nearest point passes a test. */
function stretches(shares, passes) {
  const found = [];
  const edge = (k) => (k === 0 ? 0 : k === shares.length ? 1 : (shares[k - 1] + shares[k]) / 2);
  shares.forEach((_, k) => {
    if (!passes(k)) return;
    if (k > 0 && passes(k - 1)) found.at(-1)[1] = edge(k + 1);
    else found.push([edge(k), edge(k + 1)]);
  });
  return found;
}

export class Profile {
  constructor(input, index, session) {
    Object.assign(this, { input, index, session });
    this.plot = new Plot({
      choose: (share) => session.move([[input, this.axis.atShare(share)]]),
      describe: (share) => this.describe(share),
    });
    this.value = element("b");
    this.idle = element("p", { class: "vacant", hidden: true }, `Applies only where ${input.when?.text}.`);
    const caption = element("figcaption", {}, element("bdi", {}, withUnit(input)), " ", this.value);
    this.node = element("figure", { class: "profile" }, caption, this.plot.node, this.idle);
  }

  /** Draw a `sweep` against the response's axis, with the `present` prediction and lines at the `limits`. */
  draw(swept, vertical, present, limits) {
    const { input, plot, index } = this;
    const value = this.session.setting[input.column];
    this.idle.hidden = Boolean(swept);
    setText(this.value, swept ? input.text(value, 4) : "");
    if (!swept) return plot.clear();

    this.axis = swept.axis;
    this.points = swept.points.map((point) => ({ ...point, ...point.predictions[index] }));
    this.shares = this.points.map((point) => this.axis.share(point.value));
    const [first, last] = [this.points[0], this.points.at(-1)].map((point) => this.lines(point).slice(0, 2).join(", "));
    plot.frame(this.axis, vertical, PROFILE_HEIGHT, `Profile from ${first} to ${last}`);
    this.shade("unsupported", ({ hatched }) => hatched);
    if (input.levels || input.dotted) this.dots();
    else plot.band(this.points);
    this.shade("ruled-out", ({ allowed }) => !allowed);
    plot.limitLines(limits);
    plot.cursor(value, present.mean);
  }

  shade(name, passes) {
    const { width, height } = this.plot.area;
    for (const [from, to] of stretches(this.shares, (k) => passes(this.points[k]))) {
      this.plot.add("rect", { class: name, x: width * from, width: width * (to - from), height });
    }
  }

  dots() {
    const { plot } = this;
    for (const { value, mean, lower, upper } of this.points) {
      const x = plot.x(value);
      plot.add("line", { class: "whisker", x1: x, x2: x, y1: plot.y(lower), y2: plot.y(upper) });
      plot.above.append(graphic("circle", { class: "dot", cx: x, cy: plot.y(mean), r: 3.2 }));
    }
  }

  lines(point) {
    const { mean, interval } = predictionTexts(point);
    const response = this.session.model.responses[this.index];
    return [`${this.input.label} ${this.input.text(point.value, 5)}`, `${response.quantity} ${mean}`, interval];
  }

  describe(share) {
    const point = this.points[nearestPosition(this.shares, share)];
    return [...this.lines(point), ...point.reasons];
  }
}
