"""Options, processes and ensembles as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from .. import kernels
from ..context import Context
from ..errors import ModelFileError, check_known
from ..gp.ensemble import Ensemble, Member
from ..gp.inference import Inference
from ..gp.options import BY_RESPONSE, FitOptions
from ..gp.process import Process
from ..gp.recipe import build_kernel
from ..gp.runs import Runs
from ..gp.solver import Solver
from ..gp.trend import TRENDS, Trend
from ..inference.named import INFERENCES
from ..kernels.informed import InformedKernel
from ..likelihoods.noise import Noise
from ..solvers.named import SOLVERS
from ..space.space import Space
from ..transforms.inputs import InputMap
from ..transforms.response import Transform
from . import parts
from .model_file import Tensors

_BY_RESPONSE = "by response"
_KERNEL_CLASSES = {name: getattr(kernels, name) for name in kernels.__all__ if name.endswith("Kernel")}


@dataclass(frozen=True)
class SavedKernel:
    """Stands in for the kernel function of a loaded model, so that the model can be fitted again."""

    record: dict[str, Any]

    def __call__(self, space: Space) -> kernels.MixedKernel:
        return _KERNEL_CLASSES[self.record["class"]](**self.record["options"])


def write_kernel(kernel: kernels.MixedKernel) -> dict[str, Any] | None:
    """None for a kernel whose code is not in this package."""
    if isinstance(kernel, InformedKernel):
        return {"class": InformedKernel.__name__, "options": kernel.options(), "own": write_kernel(kernel.own)}
    name = type(kernel).__name__
    return {"class": name, "options": kernel.options()} if _KERNEL_CLASSES.get(name) is type(kernel) else None


def write_choice(choice: Solver | Inference) -> dict[str, Any]:
    """A solver or an inference method, with every option."""
    table: Mapping[str, type] = SOLVERS if isinstance(choice, Solver) else INFERENCES
    if table.get(choice.name) is not type(choice):
        raise ModelFileError(f"A model that uses {type(choice).__name__}, from outside this package, cannot be saved.")
    return {"name": choice.name, "options": asdict(choice)}


def read_choice(record: Mapping[str, Any], table: Mapping[str, Any]) -> Any:
    """Undo `write_choice`."""
    check_known("method", record["name"], table)
    return table[record["name"]](**record["options"])


def write_options(options: Mapping[str, Any], kernel: kernels.MixedKernel, seed: int) -> dict[str, Any]:
    """An emulator's options, less those that belong to a machine. `kernel` and `seed` are what the fit used."""
    record = {name: value for name, value in options.items() if name not in ("device", "cluster")}
    for name, value in record.items():
        if isinstance(value, Solver | Inference):
            record[name] = write_choice(value)
        elif name in BY_RESPONSE and isinstance(value, Mapping):
            record[name] = {_BY_RESPONSE: {str(key): _write_option(name, own) for key, own in value.items()}}
        elif name in BY_RESPONSE:
            record[name] = _write_option(name, value)
    if callable(record["kernel"]):
        record["kernel"] = write_kernel(kernel)
    if not isinstance(record["qualitative"], str | int | np.integer | None):
        record["qualitative"] = list(record["qualitative"])
    return record | {"space": record["space"] and record["space"].to_dict(), "random_state": seed}


def _write_option(name: str, value: Any) -> Any:
    if name == "bounds" and value is not None:
        return [parts.write(end and float(end)) for end in value]
    return parts.write(value) if isinstance(value, Transform | Noise) else value


def _read_option(name: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if _BY_RESPONSE in value:
        return {response: _read_option(name, own) for response, own in value[_BY_RESPONSE].items()}
    return parts.read_transform(value) if name == "transform" else parts.read_noise(value, 2**31)


def read_options(record: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `write_options`."""
    options = dict(record)
    for name, table in (("method", SOLVERS), ("inference", INFERENCES)):
        if isinstance(options[name], dict):
            options[name] = read_choice(options[name], table)
    options |= {name: _read_option(name, options[name]) for name in BY_RESPONSE if name in options}
    if options["kernel"] is None and "kernel" not in overrides:
        raise ModelFileError(
            "This model has a kernel from outside qqgp_torch, and a model file holds no code. "
            "Open it in Python with qq.load(path, kernel=the_function_that_it_was_fitted_with)."
        )
    if isinstance(options["kernel"], str) and "kernel" in overrides:
        raise ModelFileError(f"This model has the built-in kernel {options['kernel']!r}, so `kernel` is not needed.")
    if isinstance(options["kernel"], dict):
        options["kernel"] = SavedKernel(options["kernel"])
    return options | {"space": options["space"] and Space.from_dict(options["space"])} | dict(overrides)


def write_process(process: Process, tensors: Tensors) -> dict[str, Any]:
    """Parameters are kept by name, so their order in the code may change."""
    return {
        "kernel": write_kernel(process.template),
        "noise": parts.write(process.noise),
        "known": process.known,
        "trend": asdict(process.trend),
        "restricted": process.restricted,
        "batch": list(process.batch_shape),
        "raw": {name: tensors.put(value) for name, value in process.raw.items()},
    }


def _read_kernel(
    record: dict[str, Any] | None, space: Space, options: FitOptions, x: torch.Tensor
) -> kernels.MixedKernel:
    """Undo `write_kernel`, for the runs x (n, d + s), which have the coordinates of any s sources."""
    p, sources = space.n_quantitative, x.shape[-1] - len(space.names)
    if sources:
        if record is None or record["options"]["sources"] != sources:
            raise ValueError("the kernel does not match the sources")
        own = _read_kernel(record["own"], space, options, torch.cat([x[:, :p], x[:, p + sources :]], dim=-1))
        return InformedKernel(own, **record["options"])
    if record is None:
        return build_kernel(options.kernel, space).for_runs(x)
    if (record["options"]["n_quantitative"], tuple(record["options"]["level_counts"])) != (p, space.level_counts):
        raise ValueError("the kernel does not match the inputs")
    return SavedKernel(record)(space)


def read_process(
    record: Mapping[str, Any], tensors: Tensors, space: Space, options: FitOptions, x: torch.Tensor
) -> Process:
    """Undo `write_process`, for the runs x (n, d)."""
    kernel = _read_kernel(record["kernel"], space, options, x)
    fields: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in record["trend"].items()}
    trend = Trend(**fields)
    check_known("trend", trend.kind, TRENDS)
    if trend.level_counts != space.level_counts:
        raise ValueError("the trend does not match the inputs")
    if trend.basis(x[:2]).shape[:-1] != x[:2].shape[:-1] or np.ndim(trend.combinations or [0]) != 1:
        raise ValueError("the trend does not match the inputs")
    batch = tuple(record["batch"])
    noise = parts.read_noise(record["noise"], x.shape[-1])
    process = Process(kernel, noise, trend, x.new_zeros(0), bool(record["restricted"]), bool(record["known"]))
    saved = {name: tensors[key] for name, key in record["raw"].items()}
    if {name: batch + p.shape for name, p in process.declared.items()} != {n: v.shape for n, v in saved.items()}:
        raise ValueError("the saved parameters are not those of this kernel")
    values = [saved[name].reshape(*batch, parameter.size) for name, parameter in process.declared.items()]
    return process.at(x.new_tensor(finite(np.concatenate([np.zeros((*batch, 0)), *values], axis=-1))))


def read_inputs(key: str, tensors: Tensors, space: Space, sources: int = 0) -> np.ndarray:
    """Encoded rows (n, p + sources + q), checked against their space."""
    x, p = finite(tensors[key]), space.n_quantitative + sources
    if x.ndim != 2 or not len(x) or x.shape[1] != len(space.names) + sources:
        raise ValueError("the runs do not match the inputs")
    if ((x[:, p:] % 1 != 0) | (x[:, p:] < 0) | (x[:, p:] >= np.array(space.level_counts))).any():
        raise ValueError("the runs have unknown levels")
    return x


def finite(array: np.ndarray) -> np.ndarray:
    """`array`, checked to be finite float64."""
    if array.dtype != np.float64 or not np.isfinite(array).all():
        raise ValueError("an array is not finite float64")
    return array


def write_ensemble(ensemble: Ensemble, tensors: Tensors) -> dict[str, Any]:
    """The runs and the parameters. Factorisations are made again after loading."""
    runs = ensemble.runs
    return {
        "x": tensors.put(runs.x),
        "y": tensors.put(runs.y),
        "noise_var": None if runs.noise_var is None else tensors.put(runs.noise_var),
        "groups": None if runs.groups is None else tensors.put(runs.groups),
        "members": [
            {
                "name": member.name,
                "process": write_process(member.process, tensors),
                "solver": write_choice(member.solver),
                "weight": member.weight,
                "notes": member.notes,
                "freedom": member.freedom,
            }
            for member in ensemble.members
        ],
        "inference": write_choice(ensemble.inference),
        "seed": ensemble.context.seed,
        "inputs": parts.write(InputMap(ensemble.inputs.warps)),
    }


def read_ensemble(
    record: Mapping[str, Any], tensors: Tensors, space: Space, options: FitOptions, sources: int = 0
) -> Ensemble:
    """Undo `write_ensemble`. Its input map has the warps alone, even if its runs have that many `sources`."""
    x = torch.tensor(read_inputs(record["x"], tensors, space, sources), device=options.device)
    y, known = (record[name] and x.new_tensor(finite(tensors[record[name]])) for name in ("y", "noise_var"))
    groups = record["groups"] and torch.tensor(tensors[record["groups"]], dtype=torch.long, device=x.device)
    if y is None or any(column.shape != (len(x),) for column in (y, known, groups) if column is not None):
        raise ValueError("the responses do not match the runs")
    members = [
        Member(
            str(entry["name"]),
            read_process(entry["process"], tensors, space, options, x),
            read_choice(entry["solver"], SOLVERS),
            float(entry["weight"]),
            dict(entry["notes"]),
            None if entry["freedom"] is None else float(entry["freedom"]),
        )
        for entry in record["members"]
    ]
    weights = np.array([member.weight for member in members])
    if not (abs(weights.sum() - 1) < 1e-6 and weights.min() >= 0 and all((m.freedom or 0) >= 0 for m in members)):
        raise ValueError("the weights or the calibration are out of range")
    context = Context(int(record["seed"]), options.context.progress, options.context.cluster)
    inference = read_choice(record["inference"], INFERENCES)
    inputs = parts.read_input_map(record["inputs"], space.n_quantitative)
    return Ensemble(Runs(x, y, known, groups), members, inference, context, inputs)
