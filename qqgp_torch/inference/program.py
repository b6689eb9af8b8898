"""The posterior of a process's parameters, as a potential for our samplers and as a Pyro program."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyro
import torch
from torch import Tensor

from ..errors import FitError, InputError
from ..gp.process import Process
from ..gp.solver import Objective
from ..kernels.parameters import Parameter
from .priors import JointPrior
from .site_priors import site_prior

# The process has these in its own units. Under their plain names, `draws()` gives them in those of the response.
_SITE_NAMES = {"variance": "relative_variance", "scale": "relative_scale"}


@dataclass(frozen=True)
class ProcessPotential:
    """Minus the log posterior of a process's raw parameters, (..., D) -> (...)."""

    process: Process
    objective: Objective
    prior: JointPrior

    def __call__(self, vector: Tensor) -> Tensor:
        at = self.process.at(vector)
        return -(at.log_likelihood(self.objective(at)) + self.prior.log_density(at))


@dataclass(frozen=True)
class Site:
    """The `name` and the `shape` under which Pyro samples a `parameter` of a process."""

    parameter: str
    name: str
    shape: tuple[int, ...]


def sites_of(process: Process) -> list[Site]:
    """One for each parameter that has any entry, in the order of the process's vector."""
    sites = []
    for name, parameter in process.declared.items():
        is_number = parameter.shape == (1,) and name not in process.template.declared
        if parameter.size:
            sites.append(Site(name, _SITE_NAMES.get(name, name), () if is_number else parameter.shape))
    return sites


def site_values(process: Process) -> dict[str, Tensor]:
    """The value (..., *shape) of each site, for a process with the batch (...)."""
    values = {}
    for site in sites_of(process):
        value = process.declared[site.parameter].value(process.raw[site.parameter])
        values[site.name] = value.reshape(process.batch_shape + site.shape)
    return values


class PyroProgram:
    """A Pyro model of independent processes. A call samples every site, and returns their values by name.

    Attributes:
        potentials: What NUTS samples for each process, under the prefix of the names of its sites.
        priors: The distribution of each site.
        initial_values: The fitted value of each site, as `pyro.infer.autoguide.init_to_value` takes them.
    """

    def __init__(self, potentials: Mapping[str, ProcessPotential]) -> None:
        self.potentials = dict(potentials)
        self.priors = {}
        self.initial_values: dict[str, Tensor] = {}
        for prefix, potential in potentials.items():
            process = potential.process
            fitted = site_values(process)
            for site in sites_of(process):
                parameter = _reshaped(process.declared[site.parameter], site)
                chosen = potential.prior.chosen.get(site.parameter)
                prior = site_prior(site.parameter, parameter, chosen, process.vector)
                self.priors[prefix + site.name] = prior.to_event()
                self.initial_values[prefix + site.name] = fitted[site.name].detach().clone()

    def __call__(self) -> dict[str, Tensor]:
        values = {name: pyro.sample(name, prior) for name, prior in self.priors.items()}
        for prefix, potential in self.potentials.items():
            vector = _raw_vector(potential.process, values, prefix)
            pyro.factor(f"{prefix}likelihood", _log_likelihood(potential, vector))
        return values


def _reshaped(parameter: Parameter, site: Site) -> Parameter:
    centre, spread = (parameter.flat(numbers).reshape(site.shape) for numbers in (parameter.centre, parameter.spread))
    return replace(parameter, shape=site.shape, centre=centre, spread=spread)


def _raw_vector(process: Process, values: Mapping[str, Tensor], prefix: str) -> Tensor:
    """(..., D) from the values of the sites. A handler may have given them batch axes, or another dtype."""
    like = process.vector
    parts = [like.new_zeros(0)]
    for site in sites_of(process):
        value = torch.as_tensor(values[prefix + site.name], dtype=like.dtype, device=like.device)
        batch = value.shape[: max(value.dim() - len(site.shape), 0)]
        try:
            value = value.expand(batch + site.shape)
        except RuntimeError:
            message = f"The site {prefix + site.name!r} has the shape {site.shape}, not {tuple(value.shape)}."
            raise InputError(message) from None
        parts.append(process.declared[site.parameter].raw(value).reshape(*batch, -1))
    shared = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shared, -1) for part in parts], dim=-1)


def _log_likelihood(potential: ProcessPotential, vector: Tensor) -> Tensor:
    """(...) the solver's own, with any priors that a GPyTorch kernel registers. Pyro rejects a step that fails."""
    at = potential.process.at(vector.flatten(0, -2) if vector.dim() > 2 else vector)
    try:
        value = at.log_likelihood(potential.objective(at)) + at.kernel.extra_log_prior()
    except (torch.linalg.LinAlgError, FitError):
        return vector.new_full(vector.shape[:-1], -math.inf)
    return value.expand(at.batch_shape).reshape(vector.shape[:-1])
