"""The names that options take, and their translation into kernels, solvers and inference methods."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import torch

from .. import kernels
from ..context import Context
from ..errors import InputError, check_choice, check_count, is_finite
from ..gp.inference import Inference
from ..gp.solver import Solver
from ..gp.trend import TRENDS
from ..inference.nuts.sampler import NUTS
from ..inference.point.search import MAP, MLE
from ..kernels.correlation_functions import CORRELATIONS
from ..kernels.foreign import ForeignKernel, Kernel
from ..likelihoods.noise import Noise
from ..solvers.exact.solver import Exact
from ..solvers.lazy.solver import Lazy
from ..solvers.local.lagp import LaGP
from ..solvers.local.lezgp import LEzGP
from ..solvers.local.nearest import NN
from ..solvers.local.twin_gp import Twin
from ..solvers.vecchia import Vecchia
from ..space.space import Space
from ..transforms.response import Transform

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
SOLVERS: dict[str, type[Solver]] = {
    "exact": Exact,
    "lazy": Lazy,
    "lezgp": LEzGP,
    "nn": NN,
    "lagp": LaGP,
    "twin": Twin,
    "vecchia": Vecchia,
}
INFERENCES: dict[str, type[Inference]] = {
    "map": MAP,
    "mle": MLE,
    "nuts": NUTS,
}
EFFORTS = ("quick", "normal", "thorough")
TRANSFORM_NAMES = ("identity", "log", "softplus", "power")

_LEAST_CUDA_RUNS = 500  # with fewer, a likelihood takes less time than its hundred kernels take to launch

KernelChoice = str | Callable[[Space], Kernel]
_Options = TypeVar("_Options")


@dataclass(frozen=True)
class Settings:
    """An emulator's options, checked. `solver` is None for "auto".

    Attributes:
        noise: The known variance, if one was given.
        noise_model: Otherwise "auto", "constant", "varying" or a model.
        outliers: Whether to leave outlying runs out of the fit, or None to do so for kernel="auto" alone.
    """

    kernel: KernelChoice
    solver: Solver | None
    inference: Inference
    correlation: str
    trend: str
    noise: float | None
    transform: str | Transform | None
    effort: str
    device: torch.device
    context: Context
    noise_model: str | Noise = "auto"
    bounds: tuple[float, float] = (-math.inf, math.inf)
    outliers: bool | None = None

    @property
    def automatic(self) -> bool:
        """Whether this is the default, and not a paper's model."""
        return self.kernel == "auto"

    @classmethod
    def from_options(cls, options: Mapping[str, Any], runs: int = 0) -> Settings:
        """Check the options of an `Emulator`, as `get_params` gives them, for a table of that many runs."""
        kernel, method, noise = options["kernel"], options["method"], options["noise"]
        if isinstance(kernel, Kernel | type):
            raise InputError(
                "kernel takes a name or a function of the Space, such as "
                "`lambda space: EzGPKernel(space.n_quantitative, space.level_counts)`, not a kernel or its class."
            )
        if not callable(kernel):
            check_choice("kernel", kernel, ["auto", *KERNELS])
        check_choice("correlation", options["correlation"], ["auto", *CORRELATIONS])
        if callable(kernel) and options["correlation"] != "auto":
            raise InputError("`correlation` has no effect on a kernel function. Pass it to the kernel instead.")
        check_choice("trend", options["trend"], TRENDS)
        check_choice("effort", options["effort"], EFFORTS)
        if not isinstance(options["transform"], Transform | None):
            check_choice("transform", options["transform"], TRANSFORM_NAMES)
        if not isinstance(outliers := options.get("outliers", "auto"), bool | np.bool_):
            check_choice("outliers (or True or False)", outliers, ["auto"])
        if not isinstance(options["progress"], bool):
            check_choice("progress (or True or False)", options["progress"], ["auto"])
        estimated = isinstance(noise, Noise) or (isinstance(noise, str) and noise in ("auto", "constant", "varying"))
        if not (estimated or (is_finite(noise) and noise >= 0)):
            raise InputError(
                f"noise must be 'auto', 'constant', 'varying' or a variance of at least 0, not {noise!r}. "
                "For a variance for each run, use fit(X, y, noise_var=...)."
            )
        return cls(
            kernel=kernel,
            solver=None if method == "auto" else _resolve("method", method, Solver, SOLVERS, "auto"),
            inference=_resolve("inference", options["inference"], Inference, INFERENCES),
            correlation=options["correlation"],
            trend=options["trend"],
            noise=None if estimated else float(noise),
            transform=options["transform"],
            effort=options["effort"],
            device=resolve_device(options["device"], runs),
            context=Context(resolve_seed(options["random_state"]), options["progress"], options["cluster"]),
            noise_model=noise if estimated else "auto",
            bounds=_read_bounds(options.get("bounds")),
            outliers=None if isinstance(outliers, str) else bool(outliers),
        )


def _read_bounds(bounds: Any) -> tuple[float, float]:
    pair = (None, None) if bounds is None else tuple(bounds) if isinstance(bounds, tuple | list | np.ndarray) else ()
    if len(pair) == 2 and all(end is None or (isinstance(end, Real) and not isinstance(end, bool)) for end in pair):
        low, high = (-math.inf if pair[0] is None else float(pair[0])), math.inf if pair[1] is None else float(pair[1])
        if low < high:
            return low, high
    raise InputError(f"bounds must be a lower and a higher limit, such as (0, 100) or (0, None), not {bounds!r}.")


def _resolve(option: str, value: Any, base: type, table: Mapping[str, type[_Options]], *others: str) -> _Options:
    if isinstance(value, base):
        return value  # type: ignore[return-value]
    check_choice(option, value, [*others, *table])
    return table[value]()


def resolve_seed(random_state: Any) -> int:
    """A whole-number seed. None gives a fresh one; a NumPy generator gives its next number."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    check_count("random_state", random_state, least=0)
    return int(random_state) % 2**63


def resolve_device(device: Any, runs: int = 0) -> torch.device:
    """The device to compute on. "auto" is CUDA when it is present and there are enough `runs` to keep it busy."""
    if device == "auto":
        return torch.device("cuda" if runs >= _LEAST_CUDA_RUNS and torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    # Another backend serves if it is registered, and reports its memory as CUDA does.
    module = None if resolved is None else getattr(torch, resolved.type, None)
    if resolved is None or not (resolved.type == "cpu" or hasattr(module, "mem_get_info")):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}.")
    if resolved.type != "cpu" and (resolved.index or 0) >= torch.get_device_module(resolved).device_count():
        raise InputError(f"The device {device!r} is not available to this build of torch. Use 'cpu'.")
    return resolved


def build_kernel(choice: KernelChoice, space: Space, correlation: str = "auto") -> kernels.MixedKernel:
    """The kernel that a name (not "auto") or a function of the space stands for."""
    p, counts = space.n_quantitative, space.level_counts
    if isinstance(choice, str):
        return KERNELS[choice](p, counts, correlation="gaussian" if correlation == "auto" else correlation)
    with torch.device("cpu"):
        kernel = choice(space)
    if not isinstance(kernel, Kernel):
        raise InputError(f"The kernel function must return a GPyTorch kernel, not {type(kernel).__name__}.")
    if kernel.batch_shape:
        raise InputError(f"The kernel function must return a kernel with no batch, not {tuple(kernel.batch_shape)}.")
    if not isinstance(kernel, kernels.MixedKernel) or not kernel.self_described:
        return ForeignKernel(kernel, p, counts)
    if (kernel.n_quantitative, kernel.level_counts) != (p, counts):
        raise InputError(
            f"The kernel is for {kernel.n_quantitative} quantitative inputs and level counts {kernel.level_counts}, "
            f"but the space has {p} and {counts}."
        )
    return kernel
