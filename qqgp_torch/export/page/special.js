// The distribution functions that a browser lacks.

const MOST_TERMS = 20000;
const STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188];

function logGamma(x) {
  if (x < 15) return logGamma(x + 1) - Math.log(x);
  const series = STIRLING.reduceRight((sum, coefficient) => coefficient + sum / (x * x), 0) / x;
  return (x - 0.5) * Math.log(x) - x + Math.log(2 * Math.PI) / 2 + series;
}

/** first + a(1) / (b(1) + a(2) / (b(2) + ...)), by Lentz's method. */
function continuedFraction(first, a, b) {
  let value = first || 1e-300;
  let [upper, lower] = [value, 0];
  for (let k = 1; k < MOST_TERMS; k++) {
    lower = 1 / (b(k) + a(k) * lower || 1e-300);
    upper = b(k) + a(k) / upper || 1e-300;
    value *= upper * lower;
    if (Math.abs(upper * lower - 1) < 1e-14) break;
  }
  return value;
}

/** The regularised upper incomplete gamma function (DLMF 8.7.1 and 8.9.2). */
function gammaTail(shape, x) {
  if (x === Infinity) return 0;
  const factor = Math.exp(shape * Math.log(x) - x - logGamma(shape));
  if (x > shape + 1) {
    return (
      factor /
      continuedFraction(
        x + 1 - shape,
        (k) => k * (shape - k),
        (k) => x + 2 * k + 1 - shape,
      )
    );
  }
  let [term, sum] = [1 / shape, 1 / shape];
  for (let k = 1; k < MOST_TERMS && term > 1e-16 * sum; k++) {
    term *= x / (shape + k);
    sum += term;
  }
  return 1 - factor * sum;
}

/** The regularised incomplete beta function (DLMF 8.17.22). */
function betaShare(a, b, x) {
  if (x > (a + 1) / (a + b + 2)) return 1 - betaShare(b, a, 1 - x);
  const factor = Math.exp(a * Math.log(x) + b * Math.log1p(-x) + logGamma(a + b) - logGamma(a) - logGamma(b));
  const numerator = (k) => {
    const m = Math.floor(k / 2);
    return (x * (k % 2 ? -(a + m) * (a + b + m) : m * (b - m))) / ((a + k - 1) * (a + k));
  };
  return factor / a / continuedFraction(1, numerator, () => 1);
}

export const normalDensity = (score) => Math.exp((-score * score) / 2) / Math.sqrt(2 * Math.PI);

export function normalBelow(score) {
  const tail = gammaTail(0.5, (score * score) / 2) / 2;
  return score < 0 ? tail : 1 - tail;
}

/** Abramowitz and Stegun's 26.2.23, and one of Halley's steps. */
export function normalScore(probability) {
  if (probability > 0.5) return -normalScore(1 - probability);
  if (probability <= 0) return -Infinity;
  const t = Math.sqrt(-2 * Math.log(probability));
  const guess = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t;
  const step = (normalBelow(guess) - probability) / normalDensity(guess);
  return guess - step / (1 + (guess * step) / 2);
}

export const poissonAtMost = (count, rate) => gammaTail(count + 1, rate);

export const binomialAtMost = (count, trials, chance) => betaShare(trials - count, count + 1, 1 - chance);
