"""One training run: checking it, fitting and scoring it here or on a cluster, and the files that it leaves."""

import hashlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ... import __version__
from ...analysis.compare.estimators import fit_copy
from ...analysis.compare.losses import Losses
from ...analysis.compare.runs import shared_folds
from ...analysis.compare.trials import Outcome, attempt, held_out_losses, losses_at, reason
from ...emulators.base import BaseEmulator
from ...errors import import_extra
from ...files import write_atomically
from ...gp.user_kernels import ImportedKernel
from ...parallel.cluster import Spread
from ...parallel.pickling import Parcel
from ..models import build_model
from .settings import TrainConfig
from .sources import TrainingRuns

CONFIG_FILE, MODEL_FILE, SCORES_FILE = "config.yaml", "model.qqgp", "scores.json"


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs. `document` is the resolved configuration."""

    document: dict[str, Any]
    emulator: BaseEmulator
    source: TrainingRuns

    @classmethod
    def of(cls, config: TrainConfig, source: TrainingRuns, cluster: str | None) -> "Job":
        """Raises if the options are wrong, before any time is spent."""
        runs = source.training
        emulator = build_model(
            config, runs.space, list(runs.columns), runs.times is not None, runs.own_times is not None
        )
        seed = config.seed if config.model.random_state is None else config.model.random_state
        emulator.set_params(random_state=seed, cluster=cluster)
        emulator._checked_options(emulator.get_params() | {"device": "cpu"})  # a worker may have a card that we lack
        document = config.document()
        document["data"] |= source.beside
        return cls(document, emulator, source)

    def fingerprint(self) -> str:
        """It changes with the settings, the runs, the file of a user's kernel and the release."""
        settings = self.document | {"model": self.document["model"] | {"progress": None}}
        digest = hashlib.sha256(json.dumps([__version__, settings], sort_keys=True).encode())
        for runs in filter(None, (self.source.training, self.source.test)):
            groups = None if runs.groups is None else list(map(str, runs.groups))
            digest.update(json.dumps(groups).encode())
            for values in (runs.space.encode(runs.X), *runs.results, runs.noise_var):
                digest.update(np.asarray(values, float).tobytes())
            if runs.own_times is not None:
                digest.update(runs.own_times.tobytes())
        kernel = self.emulator.get_params()["kernel"]
        if isinstance(kernel, ImportedKernel):
            digest.update(kernel.code())
        return digest.hexdigest()[:10]


@dataclass(frozen=True)
class Trained:
    """What a job gives: its scores with `seconds` and `warnings`, and its model file. Or else why it failed."""

    scores: dict[str, Any]
    model: bytes = b""
    error: str = ""


def train_one(job: Job) -> Trained:
    """Fit and score. It writes no lasting file, as a worker may not share ours."""
    training, test = job.source.training, job.source.test
    with attempt() as fitting:
        model = fit_copy(job.emulator, training, job.source.failed)
    if fitting.error:
        return Trained({}, error=fitting.error)
    with attempt() as saving, tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, MODEL_FILE), metadata={"config": job.document})
        content = Path(folder, MODEL_FILE).read_bytes()
    if saving.error:
        return Trained({}, error=saving.error)
    with attempt() as scoring:
        losses = _cross_validated(job) if test is None else losses_at(model, test)
    if scoring.error:
        return Trained({}, content, f"The model was fitted, but could not be scored. {scoring.error}")
    return Trained(_scores(job, losses, fitting), content)


def _cross_validated(job: Job) -> Losses:
    runs = job.source.training
    held_out_in = shared_folds(runs, job.document["folds"], job.document["seed"])[1]
    parts = [held_out_losses(job.emulator, runs, held_out_in == fold) for fold in np.unique(held_out_in)]
    return Losses.joined(parts, held_out_in)


def _scores(job: Job, losses: Losses, fitting: Outcome) -> dict[str, Any]:
    """Several responses or variables each get their own, since their units differ."""
    columns = (job.source.test or job.source.training).columns
    scores = losses.scores()
    if len(columns) > 1:
        scores = {f"{name}_{key}": value for name, own in columns.items() for key, value in losses.scores(own).items()}
    finite = {key: value if np.isfinite(value) else None for key, value in scores.items()}  # JSON has no NaN
    return finite | {"seconds": round(fitting.seconds, 3), "warnings": list(fitting.warnings)}


def train_all(jobs: Sequence[Job], cluster: Any) -> Iterator[tuple[int, Trained]]:
    """Each job's position and result, as soon as it ends."""
    if cluster is None:
        yield from enumerate(map(train_one, jobs))
        return
    distributed = import_extra("distributed", "dask", "A cluster")
    with Spread(cluster) as spread:
        assert spread.client is not None and spread.width  # which waits for a first worker
        tasks = {spread.client.submit(_train_parcel, Parcel(job), pure=False): k for k, job in enumerate(jobs)}
        for task in distributed.as_completed(list(tasks), loop=spread.client.loop):
            try:
                trained = task.result()
            except Exception as error:  # such as a job that kills its workers by taking all their memory
                trained = Trained({}, error=reason(error))
            task.release()
            yield tasks.pop(task), trained


def _train_parcel(job: Parcel) -> Trained:
    return train_one(job.value)


def write_run(folder: Path, job: Job, trained: Trained) -> None:
    """The scores come last, so a folder that has them is whole."""
    (folder / SCORES_FILE).unlink(missing_ok=True)
    write_atomically(folder / CONFIG_FILE, yaml.safe_dump(job.document, sort_keys=False, allow_unicode=True).encode())
    if trained.model:
        write_atomically(folder / MODEL_FILE, trained.model)
    if not trained.error:
        write_atomically(folder / SCORES_FILE, json.dumps(trained.scores, indent=2).encode() + b"\n")


def read_scores(folder: Path) -> dict[str, Any] | None:
    """Those of a run that finished earlier, or None."""
    try:
        scores = json.loads((folder / SCORES_FILE).read_bytes())
    except (OSError, ValueError):
        return None
    return scores if isinstance(scores, dict) and "seconds" in scores and (folder / MODEL_FILE).is_file() else None
