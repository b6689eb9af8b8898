// The inputs and their rules. A setting is an array with each input's value at its `column`.

import { Factor, Quantity } from "./inputs.js";
import { clamp, tidy } from "./numbers.js";

const BALANCING_PASSES = 200;

export function matches({ members }, setting) {
  const same = (a, b) => Math.abs(a - b) <= 1e-9 * Math.abs(a);
  return members.every(({ column, values }) => values.some((value) => same(value, setting[column])));
}

export const applies = (input, setting) => !input.when || matches(input.when, setting);

export class Space {
  constructor({ inputs, constraints, forbidden, start }) {
    this.inputs = inputs.map((input) => (input.levels ? new Factor(input) : new Quantity(input)));
    this.quantities = this.inputs.filter((input) => !input.levels);
    this.equalities = constraints.filter((rule) => rule.equal);
    this.tied = this.quantities.filter(({ column }) => this.equalities.some((rule) => rule.weights[column]));
    Object.assign(this, { constraints, forbidden, start });
  }

  /** By how much a constraint's left side passes its limit, and how much of that may be rounding. */
  excess({ weights, limit }, setting) {
    let [excess, slack] = [-limit, 0];
    for (const input of this.quantities) {
      const [weight, amount] = [weights[input.column], applies(input, setting) ? setting[input.column] : 0];
      excess += weight * amount;
      slack += Math.abs(weight) * (1e-6 * Math.abs(amount) + 1e-13 * Math.max(-input.low, input.high));
    }
    return { excess, slack };
  }

  breaks(rule, setting) {
    const { excess, slack } = this.excess(rule, setting);
    return (rule.equal ? Math.abs(excess) : excess) > slack;
  }

  /** A sentence for each rule that a setting breaks. */
  brokenRules(setting) {
    return [
      ...this.constraints.filter((rule) => this.breaks(rule, setting)).map(({ text }) => `It breaks the rule ${text}.`),
      ...this.forbidden.filter((ban) => matches(ban, setting)).map(({ text }) => `No run is allowed where ${text}.`),
    ];
  }

  /** The setting with new values for some inputs. Others give way where an equality demands it, as in a mixture. */
  moved(setting, changes) {
    const result = [...setting];
    for (const [input, value] of changes) result[input.column] = value;
    const held = changes.map(([input]) => input.column);
    const concerned = this.tied.some(({ column }) => held.includes(column)) || this.switched(setting, result);
    if (!concerned || !this.equalities.some((rule) => this.breaks(rule, result))) return result;

    const free = this.tied.filter((input) => !held.includes(input.column) && applies(input, result));
    this.balance(result, free);
    return this.rounded(
      result,
      free.filter(({ discrete }) => discrete),
      held,
    );
  }

  /** With some inputs in turn at allowed values of few digits, where those that are not `held` can make up for it. */
  rounded(setting, inputs, held) {
    const broken = (own) => this.brokenRules(own).length;
    let free = this.tied.filter((input) => !held.includes(input.column) && applies(input, setting));
    for (const input of inputs) {
      const trial = setting.with(input.column, input.atShare(input.share(setting[input.column])));
      free = free.filter((other) => other !== input);
      this.balance(
        trial,
        free.filter(({ discrete }) => input.discrete || !discrete),
      );
      if (input.discrete || broken(trial) <= broken(setting)) setting = trial;
    }
    return setting;
  }

  /** Whether an input of an equality applies in only one of two settings. */
  switched(before, after) {
    return this.tied.some((input) => applies(input, before) !== applies(input, after));
  }

  /** Move the `free` inputs until the equalities hold. Their amounts above their low ends keep their proportions. */
  balance(setting, free) {
    for (let pass = 0, largest = Infinity; pass < BALANCING_PASSES && largest > 1e-4; pass++) {
      largest = 0;
      for (const rule of this.equalities) {
        const { excess, slack } = this.excess(rule, setting);
        const pulls = free.map(({ column, low, high }) => {
          const [weight, value] = [rule.weights[column], setting[column]];
          const blocked = weight * excess > 0 ? value <= low : value >= high;
          return blocked ? 0 : weight * (Math.max(value - low, 0) + 1e-12 * (high - low));
        });
        const total = free.reduce((sum, { column }, k) => sum + pulls[k] * rule.weights[column], 0);
        if (!total) continue;
        free.forEach(({ column, low, high }, k) => {
          setting[column] = tidy(clamp(setting[column] - (excess * pulls[k]) / total, low, high));
        });
        largest = Math.max(largest, Math.abs(excess) / slack);
      }
    }
  }
}
