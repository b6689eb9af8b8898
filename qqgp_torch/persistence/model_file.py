"""The model file: one safetensors file whose header holds a JSON document. Opening it runs no code."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from .. import __version__
from ..errors import ModelFileError
from ..files import write_atomically
from ..space.columns import from_tensor

FORMAT = 5
MAX_BYTES = 2**34
_KEY = "qqgp"
_FAMILIES = ("Emulator", "CurveEmulator")


class Tensors(dict[str, np.ndarray]):
    """The arrays of a model file. The JSON document refers to them by the keys that `put` returns."""

    def put(self, values: Any) -> str:
        """Keep an array or a tensor, once however often it is given."""
        array = np.array(from_tensor(values), order="C")
        key = hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).hexdigest()[:24]
        self[key] = array
        return key


def _digest(document: str, tensors: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(document.encode())
    for key in sorted(tensors):
        digest.update(f"{key}{tensors[key].dtype}{tensors[key].shape}".encode())
        digest.update(tensors[key].tobytes())
    return digest.hexdigest()


def write_model(
    path: str | os.PathLike[str], model: type, state: dict[str, Any], tensors: Tensors, metadata: dict[str, Any]
) -> None:
    """Write the file whole or not at all."""
    family = next(base.__name__ for base in model.__mro__ if base.__name__ in _FAMILIES)
    content = {"format": FORMAT, "version": __version__, "family": family, "state": state, "metadata": metadata}
    try:
        document = json.dumps(content, default=_plain)
    except (TypeError, ValueError) as error:
        raise ModelFileError(f"The model's options and metadata must be JSON values: {error}") from None
    header = {_KEY: document, "sha256": _digest(document, tensors)}
    write_atomically(path, safetensors.numpy.save(dict(tensors), metadata=header))


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not one")


def read_model(path: Path) -> tuple[dict[str, Any], Tensors]:
    """The document and the arrays of a file that is whole, in whichever format it was written."""
    try:
        if not path.is_file():
            raise ModelFileError(f"There is no model file at {path}.")
        if path.stat().st_size > MAX_BYTES:
            raise ModelFileError(f"{path} is larger than the limit for a model file, {MAX_BYTES // 2**30} GB.")
        with safetensors.safe_open(path, framework="numpy") as stream:
            header = stream.metadata() or {}
            if _KEY not in header:
                raise ModelFileError(f"{path} is a safetensors file, but not a qqgp model.")
            content = json.loads(header[_KEY])
            if content["format"] > FORMAT:
                raise ModelFileError(
                    f"{path} has format {content['format']}, from qqgp-torch {content.get('version')}. This is "
                    f"{__version__}, which reads up to format {FORMAT}. Upgrade qqgp-torch."
                )
            tensors = Tensors({key: stream.get_tensor(key) for key in stream.keys()})  # noqa: SIM118
    except OSError as error:
        raise ModelFileError(f"Cannot read {path}: {error.strerror or error}.") from None
    except ModelFileError:
        raise
    except (safetensors.SafetensorError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise ModelFileError(f"{path} is not a qqgp model file, or it is cut short or damaged ({error}).") from None
    if header.get("sha256") != _digest(header[_KEY], tensors):
        raise ModelFileError(f"{path} was damaged or altered after it was saved: its checksum does not match.")
    return content, tensors
