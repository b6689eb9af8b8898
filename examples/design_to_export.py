"""A simulator from design to export: plan runs of a beam, emulate it, study a risk, and write an ONNX file."""

import numpy as np
import onnxruntime
from scipy import stats

import qqgp_torch as qq

beam = qq.simulators.beam()
X = qq.designs.maximin_lhd(beam.space, 80)
model = qq.Emulator(space=beam.space).fit(X, X.assign(deflection=beam(X)).deflection)
print(model.summary())

# One design, with the scatter that building and loading it would bring.
scatter = {
    "span": stats.norm(6.0, 0.05),
    "depth": stats.norm(0.4, 0.01),
    "area": stats.norm(0.015, 0.0005),
    "load_position": stats.uniform(0.2, 0.6),
    "material": "wood",
    "section": "H-shape",
}
risk = qq.analysis.propagate(model, scatter)
chance, (lower, upper) = risk.probability(above=1.1), risk.probability_interval(above=1.1)
print(f"\nIt bends by more than 1.1 mm with a probability of {chance:.3f} ({lower:.3f} to {upper:.3f}).")
risk.plot().figure.savefig("design_to_export.png", dpi=110)

model.export("beam.onnx")
row = {name: np.array(column[:1], object if name in beam.space.factors else float) for name, column in X.items()}
(mean,) = onnxruntime.InferenceSession("beam.onnx").run(["mean"], row)
print(f"For the first run, ONNX Runtime gives {mean[0]:.4f} mm and the simulator {beam(X[:1])[0]:.4f} mm.")
