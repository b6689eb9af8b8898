// One response over two inputs, with the runs on it. The other inputs stay at the present setting.

import { roundTicks } from "./axes.js";
import { byId, element, graphic, menu, setText } from "./dom.js";
import { withUnit } from "./inputs.js";
import { levelSet } from "./isolines.js";
import { nearestPosition, numberText, predictionTexts } from "./numbers.js";
import { Plot } from "./plot.js";
import { quantityText } from "./response.js";
import { applies } from "./space.js";

export const [COARSE_GRID, FINE_GRID] = [13, 49];
const BANDS = 7;
const NEAR_RUN = 7; // pixels
const RAMP = [
  [244, 249, 232],
  [196, 229, 200],
  [127, 199, 198],
  [66, 152, 196],
  [40, 92, 163],
];

function rampColour(share) {
  const place = share * (RAMP.length - 1);
  const stop = Math.min(Math.floor(place), RAMP.length - 2);
  return `rgb(${RAMP[stop].map((from, k) => Math.round(from + (place - stop) * (RAMP[stop + 1][k] - from)))})`;
}

/** The nodes of an axis, each with its `share` and its value's `position`. A level or a step has one at both edges. */
function nodesOf(axis, values) {
  const shares = values.map((value) => axis.share(value));
  if (values.length < axis.count || (values.length > 1 && !axis.levels && !axis.discrete)) {
    return shares.map((share, position) => ({ share, position }));
  }
  const edges = [0, ...shares.slice(1).map((share, k) => (share + shares[k]) / 2), 1];
  return shares.flatMap((_, position) => [position, position + 1].map((k) => ({ share: edges[k], position })));
}

/** The two inputs that move the first response most, among those that make the smoothest picture. */
function firstPair({ model, space, setting, times }) {
  const ranked = space.inputs.map((input) => {
    const meanAt = (value) => model.responseAt(space.moved(setting, [[input, value]]), 0, times[0]).mean;
    const means = input.around(setting[input.column]).grid(3).map(meanAt);
    const coarseness =
      input.count === 1 || !applies(input, setting) ? 3 : input.levels ? 2 : +(input.count < COARSE_GRID);
    return { input, coarseness, effect: Math.max(...means) - Math.min(...means) };
  });
  ranked.sort((a, b) => a.coarseness - b.coarseness || b.effect - a.effect);
  return ranked.slice(0, 2).map(({ input }) => input);
}

export class Contour {
  constructor(session) {
    const { inputs } = session.space;
    Object.assign(this, { session, pair: firstPair(session), index: 0, grid: null });
    this.plot = new Plot({
      choose: (...shares) => session.move(this.pair.map((input, k) => [input, this.grid.axes[k].atShare(shares[k])])),
      describe: (...shares) => this.describe(shares),
    });
    this.menus = ["Across", "Up"].map((words, side) => {
      const choose = (position) => this.choose(side, inputs[position]);
      return menu({ id: `contour-${words.toLowerCase()}` }, inputs.map(withUnit), 0, choose);
    });
    const chooseResponse = (index) => {
      this.index = index;
      session.changed();
    };
    const responses = session.model.responses.map(withUnit);
    byId("contour-menus").append(
      element(
        "label",
        { hidden: responses.length < 2 },
        "Response",
        menu({ id: "contour-response" }, responses, 0, chooseResponse),
      ),
      element("label", {}, "Across", this.menus[0]),
      element("label", {}, "Up", this.menus[1]),
    );
    byId("contour-plot").append(this.plot.node);
    byId("contour").hidden = false;
  }

  choose(side, input) {
    if (input === this.pair[1 - side]) this.pair.reverse();
    else this.pair[side] = input;
    this.session.changed();
  }

  /** All that the surface depends on. Moving the two inputs themselves leaves it as it is. */
  get subject() {
    const { setting, times, fidelity } = this.session;
    const ends = this.pair
      .map((input) => input.around(setting[input.column]))
      .map(({ from, to, first }) => [from, to, first]);
    const others = setting.filter((_, column) => !this.pair.some((input) => input.column === column));
    return JSON.stringify([
      this.pair.map(({ column }) => column),
      ends,
      others,
      this.index,
      times[this.index],
      fidelity,
    ]);
  }

  /** Predict on a grid of at most `count` values each way, unless one as fine is at hand. It yields as it goes. */
  *compute(count) {
    const { pair, index, subject } = this;
    const { model, space, setting, times } = this.session;
    if (this.grid?.subject === subject && this.grid.count >= count) return;
    const axes = pair.map((input) => input.around(setting[input.column]));
    const values = axes.map((axis) => axis.grid(count));
    const cells = values[1].map(() => []);
    for (const [row, up] of values[1].entries()) {
      for (const across of values[0]) {
        const moved = space.moved(setting, [
          [pair[0], across],
          [pair[1], up],
        ]);
        cells[row].push(model.responseAt(moved, index, times[index]));
        yield;
      }
    }
    const heights = this.grid?.subject === subject ? this.grid.heights : this.heightsOf(cells.flat());
    this.grid = { subject, count, axes, values, cells, heights };
  }

  /** Round values that part the bands of colour. */
  heightsOf(cells) {
    const allowed = cells.filter((cell) => cell.allowed);
    const means = (allowed.length ? allowed : cells).map(({ mean }) => mean).filter(Number.isFinite);
    const [least, most] = [Math.min(...means), Math.max(...means)];
    if (!(most - least > 1e-9 * Math.abs(most))) return [];
    return roundTicks(least, most, BANDS).filter((height) => height > least && height < most);
  }

  draw(limits) {
    const { plot, pair, index, session } = this;
    const { axes, values, cells, heights } = this.grid;
    const response = session.model.responses[index];
    if (response.absent) {
      this.drawLegend(`${response.label} was not run at this fidelity.`, []);
      return plot.clear();
    }
    const quantity = withUnit({ label: quantityText(response, session.times[index]), unit: response.unit });
    const description = `Contour of ${quantity} over ${pair[0].label} and ${pair[1].label}`;
    plot.frame(axes[0], axes[1], Math.min(Math.round(0.8 * plot.pixels), 380), description);

    const { width, height } = plot.area;
    const [columns, rows] = axes.map((axis, k) => nodesOf(axis, values[k]));
    const [xs, ys] = [columns.map(({ share }) => width * share), rows.map(({ share }) => height * (1 - share))];
    const surface = (read) => rows.map((row) => columns.map((column) => read(cells[row.position][column.position])));
    const means = surface(({ mean }) => mean);
    const colours = [0, ...heights.keys()].map((_, k) => rampColour(k / Math.max(heights.length, 1)));
    plot.add("rect", { width, height, fill: colours[0] });
    heights.forEach((level, k) => {
      const { region, line } = levelSet(xs, ys, means, level);
      plot.add("path", { class: "contour-band", d: region, fill: colours[k + 1] });
      plot.add("path", { class: "isoline", d: line });
    });
    for (const limit of limits) plot.add("path", { class: "limit whole", d: levelSet(xs, ys, means, limit).line });
    plot.add("path", {
      class: "unsupported",
      d: levelSet(
        xs,
        ys,
        surface((cell) => +cell.hatched),
        0.5,
      ).region,
    });
    plot.add("path", {
      class: "ruled-out solid",
      d: levelSet(
        xs,
        ys,
        surface((cell) => +!cell.allowed),
        0.5,
      ).region,
    });
    this.drawRuns();
    plot.cursor(...pair.map(({ column }) => session.setting[column]));
    this.drawLegend(quantity, colours);
  }

  /** A run is solid if it shares the present level of every other factor. */
  drawRuns() {
    const { plot, pair } = this;
    const { model, space, setting } = this.session;
    const others = space.inputs.filter((input) => input.levels && !pair.includes(input) && applies(input, setting));
    const observed = model.responses[this.index].observed;
    const runs = [...model.runs.map((run, position) => ({ run, position })), ...model.failed.map((run) => ({ run }))];
    this.marks = [];
    for (const { run, position } of runs) {
      const [x, y] = [plot.x(run[pair[0].column]), plot.y(run[pair[1].column])];
      const inside = x > -1 && x < plot.area.width + 1 && y > -1 && y < plot.area.height + 1;
      if (!inside || observed?.[position] === null || !pair.every((input) => applies(input, run))) continue;
      const alike = others.every(({ column }) => run[column] === setting[column]);
      this.marks.push({ run, position, x, y, kind: position === undefined ? "failed" : alike ? "run" : "run other" });
    }
    const radius = this.marks.length > 400 ? 1.8 : 3;
    const dot = `m${-radius},0a${radius},${radius} 0 1 0 ${2 * radius},0a${radius},${radius} 0 1 0 ${-2 * radius},0`;
    for (const kind of ["run other", "run", "failed"]) {
      const shape = kind === "failed" ? "m-3,-3l6,6m0,-6l-6,6" : dot;
      const marks = this.marks.filter((mark) => mark.kind === kind);
      const d = marks.map(({ x, y }) => `M${x.toFixed(1)},${y.toFixed(1)}${shape}`).join("");
      plot.above.append(graphic("path", { class: kind, d }));
    }
    byId("key-other-runs").hidden = !others.length;
    byId("key-failed-runs").hidden = !model.failed.length;
  }

  drawLegend(quantity, colours) {
    const { pair, grid, session } = this;
    const swatches = colours.map((colour, k) => {
      const swatch = element("li", {}, element("span", {}, k ? numberText(grid.heights[k - 1], 12) : ""));
      swatch.style.setProperty("--colour", colour);
      return swatch;
    });
    byId("contour-scale").replaceChildren(...swatches);
    setText(byId("contour-quantity"), quantity);
    setText(byId("contour-across-title"), withUnit(pair[0]));
    setText(byId("contour-up-title"), withUnit(pair[1]));
    const idle = pair.filter((input) => !applies(input, session.setting));
    setText(byId("contour-note"), idle.map(({ label, when }) => `${label} applies only where ${when.text}.`).join(" "));
    this.menus.forEach((select, side) => (select.value = session.space.inputs.indexOf(pair[side])));
  }

  describe(shares) {
    const { plot, pair, index } = this;
    const { model, space, setting, times } = this.session;
    const response = model.responses[index];
    const valueLines = (inputs, row) => inputs.map((input) => `${input.label} ${input.text(row[input.column], 5)}`);
    const [x, y] = [shares[0] * plot.area.width, (1 - shares[1]) * plot.area.height];
    const distances = this.marks.map((mark) => Math.hypot(mark.x - x, mark.y - y));
    const nearest = nearestPosition(distances, 0);
    if (distances[nearest] < NEAR_RUN) {
      const { run, position, kind } = this.marks[nearest];
      const lines = valueLines(space.inputs.filter((input) => applies(input, run)).slice(0, 12), run);
      if (kind === "failed") return ["A run that failed", ...lines];
      if (!response.observed) return ["A run", ...lines];
      const side = ["below ", "", "above "][1 + (response.censored?.[position] ?? 0)];
      const value = response.observed[position];
      const result = response.kind === "binary" ? response.words[value] : side + numberText(value, 5);
      return [`A run with ${response.label} ${result}`, ...lines];
    }
    const moved = space.moved(
      setting,
      pair.map((input, k) => [input, this.grid.axes[k].atShare(shares[k])]),
    );
    const point = model.responseAt(moved, index, times[index]);
    const { mean, interval } = predictionTexts(point);
    return [...valueLines(pair, moved), `${response.quantity} ${mean}`, interval, ...point.reasons];
  }
}
