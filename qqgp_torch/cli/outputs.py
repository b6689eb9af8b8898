"""Checking where a result will go, before the work is done."""

import io
import os
import tempfile
from pathlib import Path
from typing import Any

from ..errors import InputError, check_choice
from ..files import write_atomically


def check_output(path: str, *inputs: str | None) -> None:
    """Raise if `path` cannot be written, or is one of the files that the command reads."""
    if path == "-":
        return
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir() or path.endswith(("/", os.sep)):
            raise InputError(f"Cannot write {path!r}: it is a folder. Give the name of a file.")
        if os.path.exists(path) and not os.path.isfile(path):
            return  # a device or a pipe
        if target.exists():
            if any(_is_same(target, source) for source in inputs if source):
                raise InputError(f"The output {path} would overwrite an input of this command. Choose another name.")
            if not os.access(target, os.W_OK):
                raise InputError(f"Cannot write {path}: the file is read-only.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {Path(path).parent}.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def make_folder(folder: Path) -> None:
    """Make a folder for results, unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror or error}.") from None


def _is_same(target: Path, source: str) -> bool:
    try:
        return os.path.samestat(target.stat(), os.fstat(0) if source == "-" else os.stat(source))
    except OSError:
        return False  # reading it will say what is wrong


def check_plot(path: str | None, *inputs: str | None) -> None:
    """Raise unless a plot, if one is wanted, can be written to `path`."""
    if path is not None:
        check_choice("kind of plot file", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))
        check_output(path, *inputs)


def write_plot(result: Any, path: str | None) -> None:
    """Save the `plot` of an analysis, if one is wanted."""
    if path is not None:
        result.plot().figure.savefig(stream := io.BytesIO(), format=Path(path).suffix.lower()[1:], dpi=130)
        write_atomically(path, stream.getvalue())
