// The two kinds of input. Each maps its values to shares from 0 to 1 of a slider or of an axis.

import { clamp, nearestPosition, numberText, roundedTo, tidy } from "./numbers.js";

const MOST_DRAWN_LEVELS = 24;
const MOST_DOTS = 12; // a quantity with no more values is drawn as a factor is

export const withUnit = ({ label, unit }) => (unit ? `${label} (${unit})` : label);

/** A factor, whose value is the code of a level. As an axis it shows the levels from `first` up to `end`. */
export class Factor {
  constructor(description, first = 0, end = description.levels.length) {
    Object.assign(this, description, { first, end, count: end - first });
  }

  text(code) {
    return this.levels[code];
  }

  holds() {
    return true;
  }

  /** The axis on which a value is drawn. */
  around(code) {
    const first = clamp(code - (code % MOST_DRAWN_LEVELS), 0, Math.max(this.levels.length - MOST_DRAWN_LEVELS, 0));
    return new Factor(this, first, Math.min(first + MOST_DRAWN_LEVELS, this.levels.length));
  }

  share(code) {
    return (code - this.first + 0.5) / this.count;
  }

  atShare(share) {
    return this.first + clamp(Math.floor(share * this.count), 0, this.count - 1);
  }

  grid() {
    return Array.from({ length: this.count }, (_, k) => this.first + k);
  }
}

/** A quantitative input. As an axis it runs `from` one value `to` another, which may lie beyond its ends. */
export class Quantity {
  constructor(description, from = description.low, to = description.high) {
    Object.assign(this, description, { from, to });
    const { low, high, step, values } = this;
    this.discrete = Boolean(step || values);
    this.count = step ? Math.floor((high - low) / step + 1e-9) + 1 : (values?.length ?? (low < high ? Infinity : 1));
    this.dotted = this.count <= MOST_DOTS;
  }

  text(value, digits = 14) {
    return numberText(value, digits);
  }

  /** The allowed value that is nearest. */
  nearest(value) {
    if (this.values) return this.values[nearestPosition(this.values, value)];
    if (!this.step) return clamp(value, this.low, this.high);
    const steps = clamp(Math.round((value - this.low) / this.step), 0, this.count - 1);
    return roundedTo(this.low + steps * this.step, 1e-13 * Math.max(-this.low, this.high, this.step));
  }

  holds(value) {
    const size = this.log ? value : this.high - this.low || Math.abs(value);
    return Math.abs(value - this.nearest(value)) <= 1e-6 * Math.min(size, this.step ?? Infinity);
  }

  around(value) {
    const margin = this.dotted && this.count > 1 ? 0.5 / (this.count - 1) : 0;
    const [from, to] = margin ? [this.along(-margin), this.along(1 + margin)] : [this.low, this.high];
    return new Quantity(this, Math.min(from, value), Math.max(to, value));
  }

  share(value) {
    if (this.from === this.to) return 0.5;
    if (this.log) return Math.log(value / this.from) / Math.log(this.to / this.from);
    return (value - this.from) / (this.to - this.from);
  }

  /** The very value at a share. */
  along(share) {
    return tidy(this.log ? this.from * (this.to / this.from) ** share : this.from + share * (this.to - this.from));
  }

  /** An allowed value with few digits at about that share. */
  atShare(share) {
    const value = this.along(clamp(share, 0, 1));
    if (this.discrete || this.from === this.to) return this.nearest(value);
    if (share <= 0 || share >= 1) return share <= 0 ? this.from : this.to;
    const grain = (this.log ? value * Math.log(this.to / this.from) : this.to - this.from) / 200;
    return clamp(roundedTo(value, grain), this.from, this.to);
  }

  /** At most that many values in rising order: all that it can take, or some that are evenly spread. */
  grid(most) {
    if (this.count <= most && (this.discrete || this.from === this.to)) {
      return this.values ?? Array.from({ length: this.count }, (_, k) => this.nearest(this.low + k * this.step));
    }
    const even = Array.from({ length: most }, (_, k) => this.along(k / (most - 1)));
    return this.discrete ? [...new Set(even.map((value) => this.nearest(value)))] : even;
  }
}
