// Numbers as a reader sees and types them.

export const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

/** Without the last digits, which only hold the errors of binary arithmetic. */
export const tidy = (value) => Number(value.toPrecision(14));

const decadeOf = (value) => Math.floor(Math.log10(Math.abs(value)));

/** Rounded to the power of ten at or below `grain`. */
export function roundedTo(value, grain) {
  const unit = 10 ** decadeOf(grain);
  return tidy(Math.round(value / unit) * unit);
}

/** With at most that many significant digits, or with `padded` exactly that many. */
export function numberText(value, digits = 4, padded = false) {
  if (!Number.isFinite(value)) return "–";
  if (value === 0) return "0";
  const rounded = Number(value.toPrecision(digits));
  let text = rounded.toExponential(padded ? digits - 1 : undefined).replace("e+", "e");
  if (decadeOf(rounded) >= -4 && decadeOf(rounded) < 7) {
    text = padded ? rounded.toFixed(Math.max(digits - 1 - decadeOf(rounded), 0)) : String(rounded);
  }
  return text.replace(/^-/, "−");
}

/** A prediction and its interval, with as many digits as the interval's width makes worth reading. */
export function predictionTexts({ mean, lower, upper }) {
  if (Number.isNaN(mean)) return { mean: "–", interval: "–" };
  const lastPlace = decadeOf((upper - lower) / 2) - 1;
  const text = (value) => numberText(value, clamp(decadeOf(value) - lastPlace + 1 || 3, 3, 7), true);
  return { mean: text(mean), interval: `${text(lower)} to ${text(upper)}` };
}

/** It never rounds to certainty. */
export function chanceText(chance) {
  if (Number.isNaN(chance)) return "–";
  if (chance > 0.999) return "over 99.9%";
  if (chance < 0.001) return "under 0.1%";
  return `${(100 * chance).toFixed(chance > 0.99 || chance < 0.01 ? 1 : 0)}%`;
}

/** The number that was typed, or NaN. A comma is a decimal mark unless it could also part thousands, as in 1,500. */
export function typedNumber(text) {
  const plain = text.trim().replaceAll("−", "-");
  const readable = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(plain) && !/^[+-]?[1-9]\d{0,2},\d{3}$/.test(plain);
  const value = readable ? Number(plain.replace(",", ".")) : NaN;
  return Number.isFinite(value) ? value : NaN;
}

/** The position of the entry that is nearest to a value. */
export function nearestPosition(values, value) {
  return values.reduce((best, own, k) => (Math.abs(own - value) < Math.abs(values[best] - value) ? k : best), 0);
}
