"""What travels to and from the workers of a cluster."""

from __future__ import annotations

import io
import pickle
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..context import Context


class Parcel:
    """Bytes that Dask moves without looking inside, opened once wherever they arrive."""

    def __init__(self, value: Any) -> None:
        import cloudpickle  # comes with Dask

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, item: Any) -> Any:
                # torch would send the whole storage behind a slice.
                if type(item) is Tensor:
                    return _tensor, (item.detach().cpu().numpy(), str(item.device))
                if type(item) is Context:
                    return replace(item, cluster=None, progress=False).__reduce_ex__(4)
                return super().reducer_override(item)

        stream = io.BytesIO()
        Pickler(stream, protocol=4).dump(value)
        self.data = stream.getvalue()

    def __getstate__(self) -> dict[str, bytes]:
        return {"data": self.data}

    def __sizeof__(self) -> int:
        return len(self.data)

    @cached_property
    def value(self) -> Any:
        return pickle.loads(self.data)


def _tensor(array: np.ndarray, device: str) -> Tensor:
    return torch.from_numpy(array if array.flags.writeable else array.copy()).to(device)


def run_parcels(call: Parcel, shared: Parcel, part: Parcel) -> Parcel:
    """Errors come back as results, so that they are never mistaken for the loss of a worker."""
    try:
        function, arguments = call.value
        return Parcel((True, function(shared.value, part.value, *arguments)))
    except Exception as error:
        return Parcel((False, error))
