"""Recipes: what is chosen for a process before its parameters are fitted. Also the kernels that have names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from .. import kernels
from ..errors import InputError
from ..kernels.foreign import ForeignKernel, Kernel
from ..likelihoods.noise import Noise
from ..space.space import Space
from .options import FitOptions, KernelChoice
from .process import Process
from .runs import Runs

KERNELS: dict[str, Callable[..., kernels.MixedKernel]] = {
    "ezgp": kernels.EzGPKernel,
    "eezgp": kernels.EEzGPKernel,
    "sezgp": kernels.SEzGPKernel,
    "ec": partial(kernels.ProductKernel, levels="exchangeable"),
    "mc": partial(kernels.ProductKernel, levels="multiplicative"),
    "uc": partial(kernels.ProductKernel, levels="unrestricted"),
    "ad_ec": partial(kernels.AdditiveKernel, levels="exchangeable"),
    "ad_mc": partial(kernels.AdditiveKernel, levels="multiplicative"),
    "ad_uc": partial(kernels.AdditiveKernel, levels="unrestricted"),
    "lvgp": partial(kernels.ProductKernel, levels="latent"),
    "independent": kernels.IndependentKernel,
}


@dataclass(frozen=True)
class Recipe:
    """A kernel, a noise model and a trend. The recipes of one response share its transform and its input map.

    Attributes:
        noise: None for one estimated variance, or for no estimate if the runs carry their own.
    """

    name: str
    kernel: kernels.MixedKernel
    noise: Noise | None = None
    trend: str = "constant"

    @classmethod
    def named(cls, space: Space, options: FitOptions, noise: Noise | None = None) -> Recipe:
        """That of a paper's model, or of the user's own kernel."""
        name = options.kernel if isinstance(options.kernel, str) else "custom"
        return cls(name, build_kernel(options.kernel, space, options.correlation), noise, options.trend)

    def process(self, runs: Runs) -> Process:
        """The process for these runs, at its first parameters."""
        return Process.for_runs(self.kernel, runs, trend=self.trend, noise=self.noise)


def build_kernel(choice: KernelChoice, space: Space, correlation: str = "auto") -> kernels.MixedKernel:
    """The kernel that a name (not "auto") or a function of the space stands for."""
    p, counts = space.n_quantitative, space.level_counts
    if isinstance(choice, str):
        return KERNELS[choice](p, counts, correlation="gaussian" if correlation == "auto" else correlation)
    with torch.device("cpu"):
        kernel = choice(space)
    if not isinstance(kernel, Kernel):
        message = f"The kernel function must return a GPyTorch kernel, not {type(kernel).__name__}."
        raise InputError(message, option="kernel")
    if kernel.batch_shape:
        message = f"The kernel function must return a kernel with no batch, not {tuple(kernel.batch_shape)}."
        raise InputError(message, option="kernel")
    if not isinstance(kernel, kernels.MixedKernel) or not kernel.self_described:
        return ForeignKernel(kernel, p, counts)
    if (kernel.n_quantitative, kernel.level_counts) != (p, counts):
        raise InputError(
            f"The kernel is for {kernel.n_quantitative} quantitative inputs and level counts {kernel.level_counts}, "
            f"but the space has {p} and {counts}.",
            option="kernel",
        )
    return kernel
