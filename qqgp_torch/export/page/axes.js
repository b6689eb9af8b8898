// The ticks of an axis, and a response's axis, which holds still while the inputs move a little.

import { Quantity } from "./inputs.js";
import { nearestPosition, numberText, tidy } from "./numbers.js";

const LEAST_FILL = 0.4; // of an axis, below which it closes in on the values

/** About that many round numbers between two ends, and at least three. */
export function roundTicks(from, to, count) {
  if (!(to > from)) return [from];
  const decade = 10 ** Math.floor(Math.log10((to - from) / count));
  const choices = [0.5, 1, 2, 5, 10].map((factor) => {
    const step = factor * decade;
    const [first, last] = [Math.ceil(from / step - 1e-9), Math.floor(to / step + 1e-9)];
    return Array.from({ length: Math.min(last - first + 1, 200) }, (_, k) => tidy((first + k) * step));
  });
  const enough = choices.filter((ticks, k) => k === 0 || ticks.length >= 3);
  return enough[
    nearestPosition(
      enough.map((ticks) => Math.log(ticks.length)),
      Math.log(count + 1),
    )
  ];
}

function logarithmicTicks(from, to, count) {
  const [first, last] = [Math.floor(Math.log10(from)), Math.ceil(Math.log10(to))];
  const stride = Math.max(Math.round(Math.log10(to / from) / (count + 1)), 1);
  const decades = Array.from({ length: last - first + 1 }, (_, k) => first + k).filter((power) => power % stride === 0);
  const factors = 3 * Math.log10(to / from) <= 1.3 * count ? [1, 2, 5] : [1];
  const ticks = decades.flatMap((power) => factors.map((factor) => Number(`${factor}e${power}`)));
  return ticks.filter((tick) => tick >= from && tick <= to);
}

/** About that many ticks of a `Factor` or a `Quantity`, each with its share of the axis and its text. */
export function ticksOf(axis, count) {
  if (axis.levels) return axis.grid().map((code) => ({ share: axis.share(code), text: axis.text(code) }));
  let values = axis.log && axis.to > axis.from ? logarithmicTicks(axis.from, axis.to, count) : [];
  if (values.length < 2) values = roundTicks(axis.from, axis.to, count);
  if (axis.discrete && axis.count <= count + 3) values = axis.grid(Infinity);
  return values.map((value) => ({ share: axis.share(value), text: numberText(value, 12) }));
}

function extentOf(values) {
  const finite = values.filter(Number.isFinite);
  return [finite.reduce((a, b) => Math.min(a, b), Infinity), finite.reduce((a, b) => Math.max(a, b), -Infinity)];
}

/**
 * An axis for some predictions, which is the `earlier` one if that still suits them.
 * It holds the values that are `needed`, and the intervals and the `limits` as far as they leave the means legible.
 */
export function responseAxis(earlier, predictions, needed, limits) {
  const [least, most] = extentOf([...predictions.map(({ mean }) => mean), ...needed]);
  if (least > most) return new Quantity({ low: 0, high: 1 });
  const reach = most - least || Math.abs(most) || 1;
  const near = [...predictions.flatMap(({ lower, upper }) => [lower, upper]), ...limits];
  const [low, high] = extentOf([least, most, ...near.filter((end) => end > least - reach && end < most + reach)]);
  const width = Math.max(high - low, 1e-9 * Math.abs(high)) || 1;
  if (earlier && earlier.from <= low && high <= earlier.to && width >= LEAST_FILL * (earlier.to - earlier.from)) {
    return earlier;
  }
  const margin = 0.12 * width;
  return new Quantity({ low: low >= 0 ? Math.max(low - margin, -margin / 4) : low - margin, high: high + margin });
}
