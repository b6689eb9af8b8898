// A predicted curve with its interval, beside those of the pinned settings. Its slider chooses the time of the rest.

import { responseAxis } from "./axes.js";
import { captionLabel, slidingNumber } from "./controls.js";
import { element, graphic } from "./dom.js";
import { Quantity } from "./inputs.js";
import { nearestPosition, numberText, predictionTexts } from "./numbers.js";
import { Plot, pathThrough } from "./plot.js";

const CURVE_HEIGHT = 230;
const MOST_DRAWN_TIMES = 1000;

export class CurvePlot {
  constructor(response, index, session, copy) {
    Object.assign(this, { response, index, session });
    const times = response.time.values;
    const rising = [...times.keys()].sort((a, b) => times[a] - times[b]);
    const stride = Math.ceil(rising.length / MOST_DRAWN_TIMES);
    this.drawn = rising.filter((_, k) => k % stride === 0 || k === rising.length - 1);
    const values = [...new Set(rising.map((position) => times[position]))];
    this.axis = new Quantity({ ...response.time, low: values[0], high: values.at(-1), values });
    this.pinned = new WeakMap();

    const choose = (time) => session.chooseTime(index, nearestPosition(times, time));
    this.plot = new Plot({
      choose: (share) => choose(this.axis.along(share)),
      describe: (share) => this.describe(share),
    });
    this.control = slidingNumber(this.axis, `time-${index}`, choose, choose);
    const { slider, box, complaint } = this.control;
    const button = element("button", { type: "button", click: copy }, "Copy the curve as CSV");
    const row = element("div", { class: "time" }, captionLabel(this.axis, box.id), slider, box, button);
    this.node = element("figure", { class: "curve" }, this.plot.node, row, complaint);
  }

  curveOf({ model, setting }) {
    const predictions = model.curveAt(setting, this.index, this.drawn);
    return predictions.map((prediction, k) => ({ value: this.response.time.values[this.drawn[k]], ...prediction }));
  }

  draw(present, limits) {
    const { plot, session } = this;
    const time = this.response.time.values[session.times[this.index]];
    for (const pin of session.pins) if (!this.pinned.has(pin)) this.pinned.set(pin, this.curveOf(pin));
    this.points = this.curveOf(session);
    const everything = [this.points, ...session.pins.map((pin) => this.pinned.get(pin))].flat();
    this.vertical = responseAxis(this.vertical, everything, [present.lower, present.upper], limits);

    plot.frame(this.axis, this.vertical, CURVE_HEIGHT, `${this.response.label} against ${this.axis.label}`);
    for (const pin of session.pins) {
      const line = this.pinned.get(pin).map(({ value, mean }) => [plot.x(value), plot.y(mean)]);
      const [x, y] = line[Math.floor(line.length * (0.95 - ((0.13 * pin.number) % 0.9)))];
      plot.add("path", { class: "pinned", d: pathThrough(line) });
      plot.above.append(graphic("text", { class: "tag", x, y: y + 4 }, String(pin.number)));
    }
    plot.band(this.points);
    plot.limitLines(limits);
    plot.cursor(time, present.mean);
    this.control.show(time);
  }

  describe(share) {
    const point =
      this.points[
        nearestPosition(
          this.points.map(({ value }) => value),
          this.axis.along(share),
        )
      ];
    const { mean, interval } = predictionTexts(point);
    return [`${this.axis.label} ${numberText(point.value, 6)}`, `${this.response.label} ${mean}`, interval];
  }
}
