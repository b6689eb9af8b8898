"""Opening the model file of a command."""

from pathlib import Path
from typing import Any

import click

from ..emulators.loading import load
from ..errors import ModelFileError
from ..gp.user_kernels import kernel_from_path
from ..persistence.model_file import read_model
from ..space.labels import Matcher
from ..space.space import Space
from ..tables.result_cells import ResultForm
from ..tables.table import Table


def open_model(path: str, device: str | None, cluster: str | None = None) -> Any:
    """Load a model. A user's kernel is imported only if the command's --kernel names it, and never for the file."""
    typed = click.get_current_context().meta.get("qqgp.kernel")
    kernel = kernel_from_path(typed) if typed else None
    try:
        return load(path, device=device or "auto", kernel=kernel, cluster=cluster)
    except ModelFileError:
        if kernel is None and _lacks_kernel(path):
            raise ModelFileError(
                "This model has a kernel from outside qqgp_torch, and a model file holds no code. "
                "Name the kernel that it was fitted with, as in --kernel my_kernel.py:MyKernel."
            ) from None
        raise


def _lacks_kernel(path: str) -> bool:
    try:
        return read_model(Path(path))[0]["state"]["options"]["kernel"] is None
    except (LookupError, TypeError):
        return False


def table_space(model: Any, table: Table, required: bool = False) -> Space:
    """The model's inputs, and its column of fidelities if the table has that or if it is `required`."""
    fidelity = getattr(model, "_fidelity", None)
    if fidelity is None or not (required or Matcher(table.cells.columns).candidates(fidelity.name)):
        return model.space_
    return fidelity.beside(model.space_)


def result_forms(model: Any) -> dict[str, ResultForm]:
    """What kind of result each response of a model is. The times of a curve are plain numbers."""
    forms = model.forms_ or [ResultForm()] * len(model.response_names_)
    return dict(zip(model.response_names_, forms, strict=True))


def saved_roles(model: Any) -> dict[str, Any]:
    """The roles that the columns had when the command line fitted a model. Python may have saved any metadata."""
    config = model.metadata_.get("config")
    roles = config.get("data") if isinstance(config, dict) else None
    if not (isinstance(roles, dict) and "target" in roles):
        return {}
    return roles
