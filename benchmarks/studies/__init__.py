"""One module for each study, which defines `STUDY`. Modules whose names start with `_` hold shared parts."""

import pkgutil
from importlib import import_module

from qqgp_torch.errors import check_choice

from ..study import Study


def names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))


def load(name: str) -> Study:
    check_choice("study", name, names())
    return import_module(f".{name}", __name__).STUDY
