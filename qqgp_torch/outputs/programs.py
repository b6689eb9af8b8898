"""The processes whose parameters an output model estimates: their Pyro program, and the record of their sampler."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..context import Context
from ..errors import InputError
from ..gp.ensemble import Ensemble
from ..gp.inference import Inference
from ..gp.options import FitOptions
from ..gp.process import Process
from ..gp.runs import Runs
from ..gp.solver import Solver
from ..inference.nuts.sampler import check_has_likelihood
from ..inference.point.search import MAP, batch_size
from ..inference.priors import JointPrior
from ..inference.program import ProcessPotential, PyroProgram
from ..space.space import Space
from .curves.aligned import AlignedFit
from .curves.components import ComponentFit
from .curves.kind import OverTime
from .curves.shared import SharedFit
from .draws import check_sampled
from .latent import LatentModel
from .output import Output


@dataclass(frozen=True)
class EstimatedProcess:
    """A fitted process, with what its estimate came from and the `notes` that came with it."""

    process: Process
    runs: Runs
    solver: Solver
    inference: Inference
    notes: dict[str, Any]

    @classmethod
    def leading(cls, ensemble: Ensemble) -> EstimatedProcess:
        """The member with the most weight."""
        member = ensemble.members[ensemble.leader]
        return cls(member.process, ensemble.runs, member.solver, ensemble.inference, member.notes)

    def potential(self, output: Output, space: Space, options: FitOptions) -> ProcessPotential:
        """What NUTS samples, whichever method made the estimate."""
        check_has_likelihood(self.solver, "A Pyro program")
        process = replace(self.process.central(), restricted=True)
        options = replace(options, inference=MAP(priors=getattr(self.inference, "priors", None)))
        if isinstance(output.kind, OverTime):  # maximum likelihood has kept none of the model's priors
            options = output.kind.model.with_priors(options, space)
        prior = JointPrior(process, options.inference.for_process(process).start.priors)
        objective = self.solver.objective(process, self.runs, Context(options.context.seed))
        return ProcessPotential(process, objective, prior)


def estimated_processes(model: LatentModel) -> dict[str, EstimatedProcess]:
    """Under the prefix of the names of their sites."""
    if isinstance(model, SharedFit):
        runs, solver = model.model.problem(model.process.central(), model.curves)
        return {"": EstimatedProcess(model.process, runs, solver, model.inference, model.notes)}
    if isinstance(model, AlignedFit):
        timing = {f"timing_{prefix}": part for prefix, part in estimated_processes(model.timing).items()}
        return estimated_processes(model.aligned) | timing
    if isinstance(model, ComponentFit):
        return {prefix: EstimatedProcess.leading(model.latents[k].ensemble) for prefix, k in model.prefixes.items()}
    return {"": EstimatedProcess.leading(model.ensembles[0])}


def output_program(output: Output, space: Space, options: FitOptions) -> PyroProgram:
    """The joint program of all its processes."""
    parts = estimated_processes(output.model)
    if not parts:
        raise InputError("All the curves are the same, so this model has no parameters to sample.")
    return PyroProgram({prefix: part.potential(output, space, options) for prefix, part in parts.items()})


@torch.no_grad()
def sample_statistics(output: Output, space: Space, options: FitOptions) -> dict[str, np.ndarray]:
    """(chains, draws) under ArviZ's names. Components have their own, and those of the whole combine them."""
    statistics: dict[str, np.ndarray] = {}
    whole: dict[str, np.ndarray] = {}
    for prefix, part in estimated_processes(output.model).items():
        check_sampled(part.process)
        potential = part.potential(output, space, options)
        batches = part.process.vector.split(batch_size(part.process, len(part.runs)))
        log_posterior = -torch.cat([potential(vectors) for vectors in batches]).cpu().numpy()
        own = {"lp": log_posterior.reshape(part.notes["chains"], -1)}
        whole["lp"] = whole.get("lp", 0.0) + own["lp"]
        if "diverged" in part.notes:  # files before format 4 have only their count
            own["diverging"] = np.isin(np.arange(own["lp"].size), part.notes["diverged"]).reshape(own["lp"].shape)
            own["step_size"] = np.array(part.notes["step_size"])[:, None].repeat(part.notes["draws"], axis=1)
            whole["diverging"] = whole.get("diverging", False) | own["diverging"]
        statistics |= {prefix + name: values for name, values in own.items()}
    return whole | statistics
