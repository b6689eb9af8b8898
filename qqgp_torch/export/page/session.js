// What the reader has chosen. Every change goes through here, and ends in a call of `changed`.

export class Session {
  /** `models` has one model for each fidelity, of which the last is chosen at first. */
  constructor({ level, fidelityName }, space, models, changed) {
    Object.assign(this, { level, fidelityName, space, models, changed });
    this.fidelity = models.length - 1;
    this.limits = this.model.responses.map(() => ({ low: null, high: null }));
    this.times = this.model.responses.map(({ time }) => (time ? Math.floor(time.values.length / 2) : 0));
    this.pins = [];
    const round = space.rounded(space.start, space.quantities, []);
    this.setting = this.model.at(round, this.times).supported ? round : space.start;
    this.start = { setting: this.setting, fidelity: this.fidelity };
  }

  get model() {
    return this.models[this.fidelity];
  }

  /** Give some inputs new values, as pairs [input, value]. Others give way to keep the equalities. */
  move(changes) {
    const moved = this.space.moved(this.setting, changes);
    const held = changes.map(([input]) => input.column);
    const pushed = this.space.tied.filter(
      ({ column }) => !held.includes(column) && moved[column] !== this.setting[column],
    );
    this.setting = this.space.rounded(moved, pushed, held);
    this.changed();
  }

  /** Set one input and no other, so that a whole recipe can be typed in. */
  type(input, value) {
    this.setting = this.setting.with(input.column, value);
    this.changed();
  }

  limit(index, limits) {
    this.limits = this.limits.with(index, limits);
    this.changed();
  }

  chooseTime(index, position) {
    this.times = this.times.with(index, position);
    this.changed();
  }

  restore({ setting, fidelity }) {
    Object.assign(this, { setting, fidelity });
    this.changed();
  }

  pin() {
    const { setting, fidelity, model } = this;
    this.pins = [...this.pins, { setting, fidelity, model, number: (this.pins.at(-1)?.number ?? 0) + 1 }];
    this.changed();
  }

  unpin(pin) {
    this.pins = this.pins.filter((other) => other !== pin);
    this.changed();
  }
}
