"""Finding a study by its name, which is that of the module that defines its `STUDY`."""

import pkgutil
from importlib import import_module
from pathlib import Path

from qqgp_torch.errors import check_choice

from .study import Study

FOLDERS = ("papers", "accuracy", "speed", "peers")


def names() -> list[str]:
    return sorted(_folder_of())


def load(name: str) -> Study:
    check_choice("study", name, names())
    return import_module(f".{_folder_of()[name]}.{name}", __package__).STUDY


def _folder_of() -> dict[str, str]:
    """Subfolders, and modules whose names start with `_`, hold shared parts."""
    return {
        module.name: folder
        for folder in FOLDERS
        for module in pkgutil.iter_modules([str(Path(__file__).parent / folder)])
        if not module.ispkg and not module.name.startswith("_")
    }
