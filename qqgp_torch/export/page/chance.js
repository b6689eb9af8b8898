// The chance that a new run meets limits. A response's limits become a span [low, high] of standard normal scores.

import { binomialAtMost, normalBelow, normalDensity, normalScore, poissonAtMost } from "./special.js";

const FURTHEST_SCORE = 9;
const QUADRATURE_PANELS = 96;
const LATTICE_POINTS = 2000;

/** The score at which a condition that holds at low scores stops holding, by bisection. */
function lastScore(holds) {
  if (!holds(-FURTHEST_SCORE)) return -Infinity;
  if (holds(FURTHEST_SCORE)) return Infinity;
  let [low, high] = [-FURTHEST_SCORE, FURTHEST_SCORE];
  while (high - low > 1e-11) {
    const middle = (low + high) / 2;
    if (holds(middle)) low = middle;
    else high = middle;
  }
  return low;
}

/** The mean of a probability that falls as a standard normal score rises, by Simpson's rule where it falls. */
function overScores(probability) {
  const ends = [1 - 1e-10, 1e-10].map((share) => lastScore((score) => probability(score) > share));
  const [from, to] = ends.map((end) => Math.max(-FURTHEST_SCORE, Math.min(end, FURTHEST_SCORE)));
  const step = (to - from) / (2 * QUADRATURE_PANELS);
  let sum = 0;
  for (let k = 0; k <= 2 * QUADRATURE_PANELS; k++) {
    const weight = k === 0 || k === 2 * QUADRATURE_PANELS ? 1 : 2 + 2 * (k % 2);
    sum += weight * normalDensity(from + k * step) * probability(from + k * step);
  }
  return normalBelow(from) + (sum * step) / 3;
}

/** The score of a new result of at most `count`, among `trials` or, with none, as a Poisson count. */
function scoreOfCount(count, trials, rateAt) {
  if (count < 0) return -Infinity;
  if (count >= (trials ?? Infinity)) return Infinity;
  const given = (rate) => (trials ? binomialAtMost(count, trials, rate) : poissonAtMost(count, rate));
  return normalScore(overScores((score) => given(rateAt(score))));
}

/** The scores at which a response with this `latent` prediction lies within its limits, which may be null. */
export function scoreSpan(response, latent, { low, high }) {
  const valueAt = (score) => response.valueAt(latent, score);
  if (response.kind === "gaussian") {
    return [
      low === null ? -Infinity : lastScore((score) => valueAt(score) < low),
      high === null ? Infinity : lastScore((score) => valueAt(score) <= high),
    ];
  }
  const size = response.trials ?? 1;
  return [
    low === null ? -Infinity : scoreOfCount(Math.ceil(low * size - 1e-9) - 1, response.trials, valueAt),
    high === null ? Infinity : scoreOfCount(Math.floor(high * size + 1e-9), response.trials, valueAt),
  ];
}

export function chanceWithin([low, high]) {
  return Math.max(low > 0 ? normalBelow(-low) - normalBelow(-high) : normalBelow(high) - normalBelow(low), 0);
}

function choleskyFactor(matrix) {
  const root = matrix.map(() => []);
  matrix.forEach((row, i) => {
    for (let j = 0; j <= i; j++) {
      const rest = root[j].slice(0, j).reduce((left, entry, k) => left - entry * root[i][k], row[j]);
      root[i][j] = i === j ? Math.sqrt(Math.max(rest, 1e-12)) : rest / root[j][j];
    }
  });
  return root;
}

/** The steps of a lattice that fills a cube evenly: the powers of a generalised golden ratio. */
function latticeSteps(dimensions) {
  let ratio = 2;
  for (let k = 0; k < 40; k++) ratio = (1 + ratio) ** (1 / (dimensions + 1));
  return Array.from({ length: dimensions }, (_, k) => ratio ** -(k + 1));
}

/** The chance that normal scores with this correlation all lie in their spans (Genz 1992). A span may be null. */
export function chanceOfAll(spans, correlation) {
  const chances = spans.map((span) => span && chanceWithin(span));
  const order = [...spans.keys()].filter((k) => spans[k]).sort((a, b) => chances[a] - chances[b]);
  const root = choleskyFactor(order.map((i) => order.map((j) => correlation[i][j])));
  if (root.every((row) => row.slice(0, -1).every((entry) => entry === 0))) {
    return order.reduce((product, k) => product * chances[k], 1);
  }
  const steps = latticeSteps(order.length - 1);
  let total = 0;
  for (let point = 0; point < LATTICE_POINTS; point++) {
    const scores = [];
    let weight = 1;
    for (let i = 0; i < order.length && weight > 0; i++) {
      const mean = scores.reduce((sum, score, j) => sum + root[i][j] * score, 0);
      const [below, upTo] = spans[order[i]].map((end) => normalBelow((end - mean) / root[i][i]));
      weight *= Math.max(upTo - below, 0);
      if (i === steps.length) break;
      const share = Math.abs(2 * ((0.25 + point * steps[i]) % 1) - 1);
      scores.push(Math.max(-FURTHEST_SCORE, Math.min(normalScore(below + share * (upTo - below)), FURTHEST_SCORE)));
    }
    total += weight;
  }
  return total / LATTICE_POINTS;
}
