// The chance that a new run meets limits. Each response is a rising function of a standard normal score.

import { clamp } from "./numbers.js";
import { binomialAtMost, normalBelow, normalDensity, normalScore, poissonAtMost } from "./special.js";

const FURTHEST_SCORE = 9;
const QUADRATURE_PANELS = 96;
const LATTICE_POINTS = 2000;

const withinReach = (score) => clamp(score, -FURTHEST_SCORE, FURTHEST_SCORE);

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
  const [from, to] = ends.map(withinReach);
  const step = (to - from) / (2 * QUADRATURE_PANELS);
  let sum = 0;
  for (let k = 0; k <= 2 * QUADRATURE_PANELS; k++) {
    const weight = k === 0 || k === 2 * QUADRATURE_PANELS ? 1 : 2 + 2 * (k % 2);
    sum += weight * normalDensity(from + k * step) * probability(from + k * step);
  }
  return normalBelow(from) + (sum * step) / 3;
}

/** The chance of at most `count` at a rate: among `trials`, or with none as a Poisson count. */
function countAtMost(count, trials, rate) {
  if (count < 0) return 0;
  if (count >= (trials ?? Infinity)) return 1;
  return trials ? binomialAtMost(count, trials, rate) : poissonAtMost(count, rate);
}

/**
 * What limits demand of a response with this `latent` prediction. Either limit may be null.
 * It gives their `chance`, the `span` of the scores that can meet them, and their chance `given` such a score.
 */
export function demandOf(response, latent, { low, high }) {
  const valueAt = (score) => response.valueAt(latent, score);
  if (response.kind === "gaussian") {
    const from = low === null ? -Infinity : lastScore((score) => valueAt(score) < low);
    const to = high === null ? Infinity : lastScore((score) => valueAt(score) <= high);
    const chance = from > 0 ? normalBelow(-from) - normalBelow(-to) : normalBelow(to) - normalBelow(from);
    return { chance: Math.max(chance, 0), span: [from, to], given: () => 1 };
  }
  const size = response.trials ?? 1;
  const counts = [low === null ? -1 : Math.ceil(low * size - 1e-9) - 1, Math.floor((high ?? Infinity) * size + 1e-9)];
  const [tooFew, atMost] = counts.map((count) => (score) => countAtMost(count, response.trials, valueAt(score)));
  return {
    chance: Math.max(overScores(atMost) - overScores(tooFew), 0),
    span: [-Infinity, Infinity],
    given: (score) => Math.max(atMost(score) - tooFew(score), 0),
  };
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

/** The chance of meeting all demands, of which some may be null, if the scores have this correlation (Genz 1992). */
export function chanceOfAll(demands, correlation) {
  const order = [...demands.keys()].filter((k) => demands[k]).sort((a, b) => demands[a].chance - demands[b].chance);
  const root = choleskyFactor(order.map((i) => order.map((j) => correlation[i][j])));
  if (root.every((row) => row.slice(0, -1).every((entry) => entry === 0))) {
    return order.reduce((product, k) => product * demands[k].chance, 1);
  }
  const steps = latticeSteps(order.length);
  let total = 0;
  for (let point = 0; point < LATTICE_POINTS; point++) {
    const normals = [];
    let weight = 1;
    for (let i = 0; i < order.length && weight > 0; i++) {
      const { span, given } = demands[order[i]];
      const mean = normals.reduce((sum, normal, j) => sum + root[i][j] * normal, 0);
      const [below, upTo] = span.map((end) => normalBelow((end - mean) / root[i][i]));
      const share = Math.abs(2 * ((0.25 + point * steps[i]) % 1) - 1);
      normals.push(withinReach(normalScore(below + share * (upTo - below))));
      weight *= Math.max(upTo - below, 0) * given(mean + root[i][i] * normals[i]);
    }
    total += weight;
  }
  return Math.min(total / LATTICE_POINTS, demands[order[0]].chance);
}
