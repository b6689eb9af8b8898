"""The engine "pyro": `pyro.infer.MCMC` with Pyro's own NUTS kernel, one chain after another.

It samples the white coordinates of the stage's metric, so Pyro tunes only the step size.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro.infer
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Normal

from .stage import Group, Stage, Target, Tick, Walk

# Pyro has one stack of handlers for the whole process, so threads must take turns.
_HANDLERS = threading.RLock()
_FIRST_STEP = 0.5


def walk_by_pyro(target: Target, group: Group, stage: Stage, tick: Tick) -> list[Walk]:
    """An `Engine`."""
    return [_PyroChain(target, origin, seed, stage, tick).run() for origin, seed in zip(*group, strict=True)]


class _PyroChain:
    """One chain from `origin` (D,), and what it has visited."""

    def __init__(self, target: Target, origin: Tensor, seed: int, stage: Stage, tick: Tick) -> None:
        self.target = target
        self.origin = origin
        self.generator = np.random.default_rng(seed)
        self.stage = stage
        self.tick = tick
        self.evaluations = 0
        self.evaluated: dict[bytes, tuple[Tensor, Tensor]] = {}  # the potential and its gradient, on the present path
        self.visited: list[tuple[Tensor, Tensor]] = []
        self.divergent: list[int] = []

    def run(self) -> Walk:
        stage = self.stage
        kernel = _ChainKernel(
            self,
            potential_fn=self.potential,
            step_size=_FIRST_STEP,
            adapt_mass_matrix=False,
            target_accept_prob=stage.target_accept,
            max_tree_depth=stage.max_depth,
        )
        draws = max(stage.draws, 1)  # Pyro cannot keep none
        tuning = stage.tuning + stage.draws - draws
        start = {"white": torch.zeros_like(self.origin)}
        sampler = pyro.infer.MCMC(kernel, draws, tuning, start, hook_fn=self.record, disable_progbar=True)
        with _HANDLERS, _checks_restored(), torch.enable_grad():
            pyro.infer.MCMC.run(sampler)  # `run` is a partial, and a tool that wraps it does not bind it
        white, gradients = zip(*(self.visited[stage.tuning :] or self.visited), strict=True)
        diverged = [bool(stage.draws) and draw in self.divergent for draw in range(len(white))]
        return Walk(torch.stack(white), torch.stack(gradients), diverged, kernel.step_size, self.evaluations)

    def potential(self, sites: dict[str, Tensor]) -> Tensor:
        """The target at a white position, with its gradient attached."""
        white = sites["white"]
        position = white.detach()
        values, gradients = self.target((self.origin + self.stage.metric.shift(position)).unsqueeze(0))
        gradient = self.stage.metric.pull(gradients[0])
        self.evaluated[_key(position)] = values[0], gradient
        self.evaluations += 1
        return values[0] + (white - position) @ gradient

    def jumped(self, sites: dict[str, Tensor]) -> dict[str, Tensor] | None:
        """Where the stage's proposal to jump leads, if it makes one and that is accepted."""
        if self.stage.centres is None:
            return None
        here = sites["white"].detach()
        proposal = {"white": here + torch.from_numpy(self.stage.jump(self.generator))}
        rise = float(self.potential(proposal) - self.evaluated[_key(here)][0])
        return proposal if rise < self.generator.exponential() else None

    def record(self, kernel: pyro.infer.NUTS, sites: dict[str, Tensor], phase: str, step: int) -> None:
        """Pyro calls this after each step."""
        white = sites["white"].detach()
        value, gradient = self.evaluated[_key(white)]
        self.evaluated = {_key(white): (value, gradient)}
        self.visited.append((white, gradient))
        if phase == "Sample":
            self.divergent = kernel.diagnostics()["divergences"]
        if self.tick:
            self.tick()


def _key(position: Tensor) -> bytes:
    return position.numpy().tobytes()


class _OwnRandomness(Messenger):
    """Answers the kernel's requests for random numbers, which would otherwise use torch's global generator."""

    def __init__(self, generator: np.random.Generator) -> None:
        super().__init__()
        self.generator = generator
        self.thread = threading.get_ident()

    def _pyro_sample(self, message: Any) -> None:
        if threading.get_ident() != self.thread:
            return
        law = message["fn"]
        if isinstance(law, Normal):
            value = law.loc + law.scale * torch.from_numpy(self.generator.standard_normal(law.loc.shape))
        elif isinstance(law, Bernoulli):
            value = (self.generator.random() < law.probs).double()
        else:
            value = law.icdf(self.generator.random())
        message.update(value=value, done=True, stop=True)


class _ChainKernel(pyro.infer.NUTS):
    """Pyro's kernel with a chain's random numbers and jumps. `MCMC.run` would hide it from a handler outside."""

    def __init__(self, chain: _PyroChain, **options: Any) -> None:
        super().__init__(**options)
        self.chain = chain
        self.randomness = _OwnRandomness(chain.generator)

    def setup(self, warmup_steps: int, *arguments: Any, **options: Any) -> None:
        with self.randomness:
            super().setup(warmup_steps, *arguments, **options)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        if (landing := self.chain.jumped(params)) is not None:
            params = landing
            self.clear_cache()
        with self.randomness:
            return super().sample(params)


@contextmanager
def _checks_restored() -> Iterator[None]:
    """Pyro turns off torch's checks of distributions, and then sets them to its own flag and not to what they were."""
    checks = Distribution._validate_args
    try:
        yield
    finally:
        Distribution.set_default_validate_args(checks)
