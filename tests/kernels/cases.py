"""Every kernel and level correlation, and random runs and parameters for them."""

from functools import partial

import numpy as np
import torch

from qqgp_torch import kernels
from qqgp_torch.gp.recipe import KERNELS

FAMILIES = {
    "exchangeable": lambda m: kernels.Exchangeable(),
    "multiplicative": lambda m: kernels.Multiplicative(),
    "unrestricted": lambda m: kernels.Unrestricted(),
    "latent": lambda m: kernels.Latent(),
    "latent3": lambda m: kernels.Latent(3),
    "grouped": lambda m: kernels.Grouped([level % 2 for level in range(m)]),
    "toeplitz": lambda m: kernels.Toeplitz(),
    "autoregressive": lambda m: kernels.Autoregressive(),
    "monotone": lambda m: kernels.Monotone(),
    "shrunk": lambda m: kernels.Shrunk(),
    "shrunk2": lambda m: kernels.Shrunk(2),
}


def _by_factor(kind, names, p, counts, **options):
    return kind(p, counts, [FAMILIES[names[h % len(names)]](m) for h, m in enumerate(counts)], **options)


#: name -> function of (p, level counts, **options)
BUILDERS = KERNELS | {
    "ordinal": partial(_by_factor, kernels.ProductKernel, ["toeplitz", "monotone"]),
    "ad_grouped": partial(_by_factor, kernels.AdditiveKernel, ["grouped", "autoregressive"]),
    "combinations": partial(kernels.CombinationKernel, levels="unrestricted"),
    "combinations_ec": kernels.CombinationKernel,
    "nested_levels": partial(_by_factor, kernels.NestedKernel, ["shrunk2", "shrunk"], by_level=True, amplitudes=0.3),
    "nested_additive": partial(kernels.NestedKernel, additive=True, first_order=True),
    "nested": partial(kernels.NestedKernel, first_order=True),
}


def random_runs(shape, p, counts, seed=0):
    """(*shape, p + q)"""
    generator = np.random.default_rng(seed)
    codes = generator.integers(np.array(counts, dtype=int), size=(*shape, len(counts)))
    return torch.tensor(np.concatenate([generator.random((*shape, p)), codes], axis=-1))


def shaken(kernel, seed=0, size=0.7):
    """`kernel` with every parameter moved at random, so that no two are alike."""
    generator = np.random.default_rng(seed)
    with torch.no_grad():
        for raw in kernel.parameters():
            raw += torch.tensor(size * generator.standard_normal(raw.shape))
    return kernel
