// A plot with two axes, which a pointer can read and set.

import { ticksOf } from "./axes.js";
import { byId, graphic } from "./dom.js";
import { clamp } from "./numbers.js";

const TICK_FONT = "11px system-ui, sans-serif";
const SLANTED_LABEL = 92; // the most pixels of a level's label
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text) {
  ruler.font = TICK_FONT;
  return ruler.measureText(text).width;
}

function shortened(text, pixels) {
  if (textWidth(text) <= pixels) return text;
  const letters = [...text].slice(0, 60);
  // The middle goes, since labels that begin alike differ at their ends.
  const cut = (kept) => `${letters.slice(0, kept).join("")}…${[...text].slice(-kept).join("")}`;
  let kept = Math.floor(letters.length / 2);
  while (kept > 1 && textWidth(cut(kept)) > pixels) kept--;
  return cut(kept);
}

export const pathThrough = (points) => `M${points.map(([x, y]) => `${x.toFixed(2)},${y.toFixed(2)}`).join("L")}`;

export class Plot {
  /**
   * `choose` and `describe` take the shares of both axes that a pointer is at. The first is called while it is pressed,
   * and the second gives the lines of a tooltip.
   */
  constructor({ choose, describe }) {
    const shares = ({ clientX, clientY }) => {
      const [corner, { left, top, width, height }] = [this.node.getBoundingClientRect(), this.area];
      const [x, y] = [clientX - corner.left - left, clientY - corner.top - top];
      return [clamp(x / width, 0, 1), clamp(1 - y / height, 0, 1)];
    };
    const pointermove = (event) => {
      if (!this.area) return;
      const pressed = this.node.hasPointerCapture(event.pointerId);
      showTooltip(event, pressed || event.pointerType === "touch" ? null : describe(...shares(event)));
      if (pressed) choose(...shares(event));
    };
    this.area = null;
    this.node = graphic("svg", {
      class: "plot",
      role: "img",
      pointermove,
      // A finger sets a value only once it has tapped or moved sideways, so that it can still scroll the page.
      pointerdown: (event) => event.button === 0 && this.node.setPointerCapture(event.pointerId),
      pointerup: (event) => event.button === 0 && pointermove(event),
      pointerleave: (event) => showTooltip(event, null),
    });
  }

  /** Empty the plot and draw the axes of two inputs or responses. The plotting area is `height` pixels high. */
  frame(horizontal, vertical, height, description) {
    const rows = ticksOf(vertical, height / 38);
    const labels = rows.map(({ text }) => shortened(text, SLANTED_LABEL + 20));
    const left = Math.ceil(Math.max(24, ...labels.map(textWidth))) + 8;
    const width = Math.max(this.pixels - left - 10, 40);
    this.area = { left, top: 6, width, height };
    this.x = (value) => width * horizontal.share(value);
    this.y = (value) => height * (1 - clamp(vertical.share(value), -10, 10));

    const parts = [graphic("rect", { class: "paper", width, height })];
    rows.forEach(({ share }, k) => {
      const y = height * (1 - share);
      parts.push(graphic("line", { class: "grid", x1: -3, x2: width, y1: y, y2: y }));
      parts.push(graphic("text", { class: "tick", x: -6, y: y + 4, "text-anchor": "end" }, labels[k]));
    });
    const below = this.horizontalTicks(horizontal, parts);
    this.clipped = graphic("svg", { width, height });
    this.above = graphic("g");
    this.node.replaceChildren(graphic("g", { transform: `translate(${left} 6)` }, parts, this.clipped, this.above));
    this.node.setAttribute("height", 6 + height + below);
    this.node.setAttribute("aria-label", description);
    this.node.classList.remove("stale");
  }

  /** Add them to `parts`, and return how many pixels they need. Labels that would collide are slanted or thinned. */
  horizontalTicks(axis, parts) {
    const { left, width, height } = this.area;
    const ticks = ticksOf(axis, clamp(width / 55, 2, 8));
    const widest = Math.max(...ticks.map(({ text }) => textWidth(text)));
    const room = width / ticks.length;
    const slanted = Boolean(axis.levels) && widest > room - 4;
    let taken = -Infinity;
    for (const { share, text } of ticks) {
      const x = width * share;
      const reach = slanted ? 5 : textWidth(text) / 2 + (axis.levels ? 1 : 2.5);
      const centre = slanted ? x + 3 : Math.min(x, width + 10 - reach);
      parts.push(graphic("line", { class: "grid", x1: x, x2: x, y1: axis.levels ? height : 0, y2: height + 3 }));
      if (centre - reach < taken) continue;
      taken = centre + reach;
      const transform = `translate(${centre} ${height + (slanted ? 11 : 16)}) rotate(${slanted ? -40 : 0})`;
      const label = slanted ? shortened(text, Math.min(SLANTED_LABEL, 1.3 * (left + x))) : text;
      parts.push(graphic("text", { class: "tick", transform, "text-anchor": slanted ? "end" : "middle" }, label));
    }
    return slanted ? 18 + 0.65 * Math.min(widest, SLANTED_LABEL) : 21;
  }

  /** Note its width. All plots do so before any is drawn, so that the page is laid out only once. */
  measure() {
    this.pixels = this.node.clientWidth;
  }

  /** Add a shape that is cut off at the edge of the plotting area. */
  add(tag, attributes) {
    this.clipped.append(graphic(tag, attributes));
  }

  /** The mean and the interval of predictions, each with its `value` on the horizontal axis. */
  band(points) {
    const side = (end) => points.map((point) => [this.x(point.value), this.y(point[end])]);
    this.add("path", { class: "band", d: `${pathThrough([...side("upper"), ...side("lower").reverse()])}Z` });
    this.add("path", { class: "mean", d: pathThrough(side("mean")) });
  }

  limitLines(values) {
    for (const y of values.map(this.y)) this.add("line", { class: "limit", x2: this.area.width, y1: y, y2: y });
  }

  /** Mark the present setting. */
  cursor(horizontal, vertical) {
    const [x, y, { width, height }] = [this.x(horizontal), this.y(vertical), this.area];
    this.add("path", { class: "crosshair", d: `M${x},0V${height}M0,${y}H${width}` });
    this.above.append(graphic("circle", { class: "cursor", cx: x, cy: y, r: 4.5 }));
  }

  clear() {
    this.area = null;
    this.node.replaceChildren();
    this.node.setAttribute("height", 0);
    this.node.setAttribute("aria-label", "Nothing to draw");
  }
}

function showTooltip({ clientX, clientY }, lines) {
  const tooltip = byId("tooltip");
  tooltip.hidden = !lines;
  if (!lines) return;
  tooltip.textContent = lines.join("\n");
  tooltip.style.left = `${Math.min(clientX + 14, document.documentElement.clientWidth - tooltip.offsetWidth - 8)}px`;
  tooltip.style.top = `${Math.min(clientY + 16, innerHeight - tooltip.offsetHeight - 8)}px`;
}
