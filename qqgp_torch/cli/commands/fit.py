"""`qqgp fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from ...errors import InputError
from ..outputs import check_output
from ..runs import read_fit_config, read_fit_runs
from ..terminal import say, show


def fit(path: str, output: str, config_path: str | None, flags: Mapping[str, Any], overrides: Sequence[str]) -> None:
    """Fit the table at `path`, save the model and print its summary."""
    config = read_fit_config(config_path, flags, overrides)
    if output == "-":
        raise InputError("A model is written to a file, not to standard output. Give -o model.qqgp.")
    check_output(output, path, config_path)
    runs = read_fit_runs(path, config)

    from ...gp.user_kernels import is_kernel_path  # torch loads only once the files are known to be good
    from ..models import fit_model

    model = fit_model(config, runs)
    config.model.trend, config.cluster = model.trend, None  # a model file that is passed on names no host
    config.data = replace(config.data, **runs.beside)  # type: ignore[arg-type]
    model.save(output, metadata={"config": asdict(config)})
    kernel = f" --kernel {config.model.kernel}" if is_kernel_path(config.model.kernel) else ""
    say(f"Saved {output}. For its scores and tables: qqgp summary {output} --details{kernel}")
    show(str(model.summary()))
