"""A study's results on disk: one folder for each choice of settings."""

from __future__ import annotations

import hashlib
import json
import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

import qqgp_torch
from qqgp_torch.errors import InputError
from qqgp_torch.files import write_atomically

from .settings import PLACEMENT
from .study import Row, Run, Study

_LIBRARIES = (
    *("torch", "gpytorch", "linear_operator", "pyro-ppl", "numpy", "scipy", "pandas", "scikit-learn"),
    *("pykeops", "distributed", "botorch", "smt", "gpboost", "lightgbm"),
)


class Results:
    """`results.csv` in a folder named after the settings that all jobs share, so that others never reuse it."""

    def __init__(self, name: str, study: Study, settings: Run) -> None:
        apart = (*PLACEMENT, *study.over, *(key for key in vars(settings) if key.endswith("replications")))
        shared = {key: value for key, value in vars(settings).items() if key not in apart}
        digest = hashlib.sha256(json.dumps(shared, sort_keys=True).encode()).hexdigest()[:8]
        self.folder = Path(settings.out) / name / f"{settings.profile}-{digest}"
        self.path = self.folder / "results.csv"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.folder}: {error.strerror}.") from error

    def read(self) -> pd.DataFrame:
        if not self.path.exists():
            return pd.DataFrame({"job": []})
        return pd.read_csv(self.path, keep_default_na=False, na_values=[""])

    def replace(self, job: str, rows: Sequence[Row]) -> None:
        old, new = self.read(), pd.DataFrame([{**row, "job": job} for row in rows])
        kept = old[old.job != job]
        write_atomically(self.path, (pd.concat([kept, new]) if len(kept) else new).to_csv(index=False).encode())

    def record(self, settings: Run) -> None:
        """Add the settings, versions and hardware of this sitting to `runs.jsonl`."""
        entry = {"started": datetime.now(UTC).isoformat(timespec="seconds"), "settings": vars(settings)}
        with (self.folder / "runs.jsonl").open("a") as stream:
            print(json.dumps({**entry, "versions": _versions(), "hardware": _hardware(settings.device)}), file=stream)

    def sittings(self) -> list[dict[str, Any]]:
        """What `record` has written."""
        path = self.folder / "runs.jsonl"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "qqgp-torch": qqgp_torch.__version__}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def _hardware(device: str) -> dict[str, Any]:
    import torch

    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return {
        "system": platform.platform(),
        "processor": processor,
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        "gpu": torch.cuda.get_device_name(device) if device.startswith("cuda") else None,
    }
