// An emulator, as the programs that `analysis/explorer/recording.py` made of it.

import { chanceOfAll, chanceWithin, scoreSpan } from "./chance.js";
import { Program } from "./interpreter.js";
import { applies } from "./space.js";

const DOUBTS = [0, 1, 2];
const latentOutputs = (index) => [3, 4, 5].map((position) => position + 3 * index);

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

/** `times` has a position on each curve's axis, and 0 for any other response. */
export class Model {
  static async load(description, space) {
    const laws = description.responses.map(async (own) => new ResponseLaw(own, await Program.load(own.law)));
    return new Model(description, space, await Program.load(description.program), await Promise.all(laws));
  }

  constructor(description, space, program, responses) {
    Object.assign(this, description, { space, responses });
    this.whole = program.computing([...DOUBTS, ...responses.flatMap((_, index) => latentOutputs(index))]);
    this.single = responses.map((_, index) => program.computing([...DOUBTS, ...latentOutputs(index)]));
  }

  /** Whether the space allows a setting and the runs support it, with the inputs at fault and the reasons. */
  standing(setting, [beyond, unusual, nearLost]) {
    const broken = this.space.brokenRules(setting);
    const [strays, reasons] = [[], [...broken]];
    for (const input of this.space.inputs.filter((own) => applies(own, setting))) {
      const value = setting[input.column];
      if (!beyond[input.column] && input.holds(value)) continue;
      strays.push(input);
      if (!beyond[input.column]) reasons.push(`${input.label} cannot be ${input.text(value)}.`);
      else if (input.levels) reasons.push(`No run has ${input.label} at ${input.text(value)}.`);
      else reasons.push(`${input.label} lies beyond the values that were run.`);
    }
    if (!reasons.length && (unusual[0] || beyond.some(Boolean))) reasons.push("No run combines the inputs like this.");
    if (nearLost[0]) reasons.push("The nearest run failed, or was left out as an outlier.");
    return { allowed: !broken.length, supported: !reasons.length, strays, reasons };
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

  /** `at`, with the chance that a new run meets each response's limits and that it meets all. With none, null. */
  assessed(setting, times, limits) {
    const outcome = this.at(setting, times);
    const spans = this.responses.map((response, k) =>
      hasLimit(limits[k]) ? scoreSpan(response, outcome.latents[k], limits[k]) : null,
    );
    const chances = spans.map((span) => span && chanceWithin(span));
    return { ...outcome, chances, chanceOfAll: spans.some(Boolean) ? chanceOfAll(spans, this.correlation) : null };
  }
}
