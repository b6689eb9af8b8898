"""`qqgp demo`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...analysis import explorer, report
from ...designs import maximin_lhd
from ...emulators.emulator import Emulator
from ...emulators.prediction import Prediction
from ...errors import InputError
from ...files import write_atomically
from ...simulators import beam
from ...space.space import Space
from ...tables import write_table
from ..outputs import check_output
from ..terminal import say, show

_RUNS, _HELD_OUT = 80, 500
_RESPONSE = "deflection"
_TITLE = "Deflection of a beam"
_UNITS = {"span": "m", "area": "m²", "depth": "m", _RESPONSE: "mm"}
_FILES = {
    "beam_runs.csv": "the runs",
    "beam_new.csv": "the held-out beams",
    "beam.qqgp": "the emulator",
    "beam.png": "a plot of its predictions",
    "report.html": "a report on what matters",
    "beam.html": "a page with a slider for each input",
}


def demo(output: str) -> None:
    """Plan runs of the beam simulator, emulate it, and score the emulator on beams that it has not seen."""
    folder = Path(output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {output}: {error.strerror or error}.") from None
    for name in _FILES:
        check_output(str(folder / name))

    simulator = beam()
    say(f"Emulating the deflection of a beam (mm) from {_RUNS} runs over {', '.join(simulator.space.names)}.")
    X = maximin_lhd(simulator.space, _RUNS, seed=0)
    y = pd.Series(simulator(X), name=_RESPONSE)
    model = Emulator(space=simulator.space).fit(X, y)
    X_new, y_new = simulator.sample(_HELD_OUT, seed=1)
    truth = np.asarray(y_new)
    prediction = model.predict_distribution(X_new)

    write_table(X.assign(**{_RESPONSE: y}), folder / "beam_runs.csv")
    write_table(X_new.assign(**{_RESPONSE: truth}), folder / "beam_new.csv")
    model.save(folder / "beam.qqgp")
    write_atomically(folder / "beam.png", _plot(model, simulator.space, truth, prediction))
    report(model, folder / "report.html", title=_TITLE)
    explorer(model, folder / "beam.html", title=_TITLE, units=_UNITS)

    lower, upper = prediction.interval(0.95)
    mse = np.mean((prediction.mean - truth) ** 2)
    show(f"{model.summary()}\n\nOn {_HELD_OUT} held-out beams:")
    show(f"  R²                          {1 - mse / truth.var():.4f}")
    show(f"  RMSE                        {np.sqrt(mse):.3g} mm")
    show(f"  coverage of 95% intervals   {np.mean((lower <= truth) & (truth <= upper)):.3f}")
    say("\n".join(["", *(f"Wrote {folder / name}: {what}" for name, what in _FILES.items())]))
    say(f"Next: qqgp predict {folder / 'beam.qqgp'} {folder / 'beam_new.csv'}")


def _plot(model: Emulator, space: Space, truth: np.ndarray, prediction: Prediction) -> bytes:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    parity, sweep = figure.subplots(1, 2)
    lower, upper = prediction.interval(0.95)
    ends = [truth.min(), truth.max()]
    parity.plot(ends, ends, color="0.6", linewidth=1)
    parity.vlines(truth, lower, upper, alpha=0.35, linewidth=1)
    parity.plot(truth, prediction.mean, ".", markersize=3)
    parity.set(xscale="log", yscale="log", title="Held-out beams, with 95% intervals")
    parity.set(xlabel="simulated deflection (mm)", ylabel="predicted deflection (mm)")

    spans = np.linspace(*space.ranges["span"], 41)
    middle = {name: np.mean(ends) for name, ends in space.ranges.items()}
    section = space.factors["section"].levels[0]
    for material in space.factors["material"].levels:
        rows = pd.DataFrame(middle | {"span": spans, "material": material, "section": section})
        line = model.predict_distribution(rows)
        (curve,) = sweep.plot(spans, line.mean, label=material)
        sweep.fill_between(spans, *line.interval(0.95), color=curve.get_color(), alpha=0.2, linewidth=0)
        sweep.plot(spans[::5], beam()(rows[::5]), "o", color=curve.get_color(), markersize=4)
    sweep.set(xlabel="span (m)", ylabel="deflection (mm)", title=f"{section}: emulator (lines) and simulator (dots)")
    sweep.legend(frameon=False)
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=130)
    return stream.getvalue()
