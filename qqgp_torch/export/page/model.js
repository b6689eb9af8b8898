// An emulator, as the programs that `analysis/explorer/recording.py` made of it.

import { chanceOfAll, demandOf } from "./chance.js";
import { Program } from "./interpreter.js";
import { clamp } from "./numbers.js";
import { applies } from "./space.js";

const DOUBTS = [0, 1];
const latentOutputs = (index) => [0, 1, 2].map((position) => DOUBTS.length + 3 * index + position);
const SLIVER = 0.02; // of an axis: as much as a space-filling design leaves between its last run and the end

export const hasLimit = ({ low, high }) => low !== null || high !== null;

/** One response or one curve. A `latent` prediction is [centre, spread, noise], in the model's units. */
class ResponseLaw {
  constructor(description, program) {
    Object.assign(this, description);
    this.statistics = program.computing([0, 1, 2]);
    this.quantile = program.computing([3]);
  }

  prediction(latent) {
    const [mean, lower, upper] = this.statistics([...latent, 0]);
    return { mean: mean[0], lower: lower[0], upper: upper[0] };
  }

  /** A new result at a standard normal score. For whole-number results, a new run's own probability or rate. */
  valueAt(latent, score) {
    return this.quantile([...latent, score])[0][0];
  }
}

/** In the place of a response that a cheaper level of fidelity has no results of. All its numbers are NaN. */
function absent(description, fidelity) {
  const verdict = { grade: "poor", headline: `It was not run at the fidelity ${fidelity}`, details: "" };
  const prediction = () => ({ mean: NaN, lower: NaN, upper: NaN });
  return { ...description, verdict, standIn: null, observed: null, absent: true, prediction };
}

/** Its responses are in the order of the last level's. `times` has a position on each curve's axis, and else 0. */
export class Model {
  static async load(description, last, space) {
    const sources = last.responses.map(({ name }) => description.responses.findIndex((own) => own.name === name));
    const responses = sources.map(async (source, index) => {
      const own = description.responses[source];
      return own ? new ResponseLaw(own, await Program.load(own.law)) : absent(last.responses[index], description.label);
    });
    return new Model(
      description,
      space,
      await Program.load(description.program),
      await Promise.all(responses),
      sources,
    );
  }

  /** `sources` has each response's position in the description, or -1. */
  constructor(description, space, program, responses, sources) {
    const outputs = sources.map((source) => (source < 0 ? [0, 0, 0] : latentOutputs(source)));
    const correlation = sources.map((i) => sources.map((j) => description.correlation[i]?.[j] ?? 0));
    Object.assign(this, description, { space, responses, correlation });
    this.whole = program.computing([...DOUBTS, ...outputs.flat()]);
    this.single = outputs.map((own) => program.computing([...DOUBTS, ...own]));
  }

  /** Why the runs or the space do not support one input's value, and whether it is only just beyond the runs. */
  fault(input, value) {
    const { label, column } = input;
    if (input.levels)
      return this.unrun[column].includes(value) && { reason: `No run has ${label} at ${input.text(value)}.` };
    const [low, high] = this.reach[column];
    const end = clamp(value, low, high);
    const gap = input.from < input.to ? Math.abs(input.share(value) - input.share(end)) : Number(value !== end);
    if (gap > 1e-9) {
      const reason = `No run has ${label} ${value < end ? "below" : "above"} ${input.text(end, 5)}.`;
      return { reason, slight: gap < SLIVER && input.holds(value) };
    }
    return !input.holds(value) && { reason: `${label} cannot be ${input.text(value)}.` };
  }

  /**
   * Whether the space allows a setting and the runs support it, with the inputs at fault and the reasons.
   * Plots leave slivers at the ends of the ranges clear, and mark a setting only if it is `hatched`.
   */
  standing(setting, [unusual, nearLost]) {
    const faults = this.space.brokenRules(setting).map((reason) => ({ reason }));
    const allowed = !faults.length;
    const strays = [];
    for (const input of this.space.inputs) {
      const fault = applies(input, setting) && this.fault(input, setting[input.column]);
      if (!fault) continue;
      strays.push(input);
      faults.push(fault);
    }
    if (unusual[0] && !faults.length) faults.push({ reason: "No run combines the inputs like this." });
    if (nearLost[0]) faults.push({ reason: "The nearest run failed, or was left out as an outlier." });
    const reasons = faults.map(({ reason }) => reason);
    return {
      allowed,
      supported: !faults.length,
      hatched: allowed && faults.some(({ slight }) => !slight),
      strays,
      reasons,
    };
  }

  /** The standing of a setting, and each response's latent prediction and its prediction. */
  at(setting, times) {
    const results = this.whole(setting);
    const latents = times.map((time, index) => latentOutputs(index).map((position) => results[position][time]));
    const predictions = this.responses.map((response, index) => response.prediction(latents[index]));
    return { ...this.standing(setting, results), latents, predictions };
  }

  /** The standing of a setting, and the prediction of one response. */
  responseAt(setting, index, time) {
    const results = this.single[index](setting);
    const latent = latentOutputs(0).map((position) => results[position][time]);
    return { ...this.standing(setting, results), ...this.responses[index].prediction(latent) };
  }

  /** The predictions of a curve at the positions `times`. */
  curveAt(setting, index, times) {
    const [centre, spread, noise] = this.single[index](setting).slice(DOUBTS.length);
    return times.map((time) => this.responses[index].prediction([centre[time], spread[time], noise[time]]));
  }

  /** `at`, with the chance that a new run meets each response's limits and that it meets all. */
  assessed(setting, times, limits) {
    const outcome = this.at(setting, times);
    const demands = this.responses.map((response, k) => {
      if (!hasLimit(limits[k])) return null;
      return response.absent ? { chance: NaN } : demandOf(response, outcome.latents[k], limits[k]);
    });
    const chances = demands.map((demand) => demand && demand.chance);
    const answerable = demands.some(Boolean) && !chances.includes(NaN);
    const ofAll = answerable ? chanceOfAll(demands, this.correlationAt(outcome.latents)) : NaN;
    return { ...outcome, chances, chanceOfAll: ofAll };
  }

  /** That of a new run's results. As in joint draws, the functions' errors have `correlation`, and so has the noise. */
  correlationAt(latents) {
    const angles = latents.map(([, spread, noise]) => Math.asin(Math.min(noise / spread || 0, 1)));
    return this.correlation.map((row, i) => row.map((entry, j) => entry * Math.cos(angles[i] - angles[j])));
  }
}
