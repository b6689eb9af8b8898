"""`qqgp train`."""

import json
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from ...analysis.compare.trials import reason
from ...errors import FitError, InputError, QQGPError, QQGPWarning, import_extra
from ...tables import write_table
from ..outputs import check_output, make_folder
from ..terminal import say, show
from ..training.jobs import CONFIG_FILE, MODEL_FILE, SCORES_FILE, Job, read_scores, train_all, train_one, write_run
from ..training.settings import TrainConfig, read_sweep
from ..training.sources import TrainingRuns, read_source

Sweep = Sequence[tuple[dict[str, str], TrainConfig]]
_RESULTS_FILE = "results.csv"


def train(overrides: Sequence[str], config: str | None, multirun: bool, jobs: int, output: str) -> None:
    """Fit and score one configuration, or each of a sweep, and write what comes of it to the folder `output`."""
    if multirun:
        _train_sweep(read_sweep(config, overrides, multirun=True), Path(output), config, jobs)
        return
    if jobs > 1:
        raise InputError("--jobs shares out the runs of a sweep, so it needs --multirun.")
    try:
        [(_, settings)] = read_sweep(config, overrides, multirun=False)
        job = Job.of(settings, read_source(settings), settings.cluster)
    except InputError as error:
        listed = [text for text in (override.partition("=")[2] for override in overrides) if "," in text]
        if any(text in str(error) for text in listed):
            raise InputError(f"{error} To sweep over several values, add --multirun.", option=error.option) from None
        raise
    _train_once(job, Path(output), [config, settings.data.path, settings.data.test])


def _train_once(job: Job, folder: Path, inputs: Sequence[str | None]) -> None:
    make_folder(folder)
    for name in (CONFIG_FILE, MODEL_FILE, SCORES_FILE):
        check_output(str(folder / name), *inputs)
    trained = train_one(job)
    if trained.model:
        write_run(folder, job, trained)
    if trained.error:
        raise FitError(trained.error)
    for message in trained.scores["warnings"]:
        warnings.warn(message, QQGPWarning, stacklevel=2)
    say(f"Wrote {CONFIG_FILE}, {MODEL_FILE} and {SCORES_FILE} to {folder}")
    show(_table([_numbers(trained.scores)]))


def _train_sweep(sweep: Sweep, folder: Path, config: str | None, processes: int) -> None:
    address = sweep[0][1].cluster
    if address and processes > 1:
        raise InputError("Give --jobs or cluster=, not both.")
    labels = [" ".join(f"{key}={text}" for key, text in varying.items()) or "The run" for varying, _ in sweep]
    jobs, errors = _checked_jobs(sweep)
    make_folder(folder)
    tables = {path for _, settings in sweep for path in (settings.data.path, settings.data.test)}
    check_output(str(folder / _RESULTS_FILE), config, *tables)
    for position, error in errors.items():
        say(f"{labels[position]} cannot run. {error}")

    homes = {position: folder / f"run-{job.fingerprint()}" for position, job in jobs.items()}
    scores = {position: found for position, home in homes.items() if (found := read_scores(home))}
    if scores:
        say(f"Resuming: {len(scores):,} of the {len(sweep):,} runs are done already.")

    def write_results() -> pd.DataFrame:
        results = _results(sweep, homes, scores, errors)
        write_table(results, folder / _RESULTS_FILE)
        return results

    waiting = [position for position in jobs if position not in scores]
    with _workers(address if waiting else None, min(processes, len(waiting))) as cluster:
        for index, trained in train_all([jobs[position] for position in waiting], cluster):
            position = waiting[index]
            make_folder(homes[position])
            write_run(homes[position], jobs[position], trained)
            if trained.error:
                errors[position] = trained.error
            else:
                scores[position] = trained.scores
            write_results()
            shown = ", ".join(f"{key} {value:.3g}" for key, value in _numbers(trained.scores).items())
            outcome = f"failed. {trained.error}" if trained.error else shown
            say(f"[{len(scores) + len(errors)}/{len(sweep)}] {labels[position]}: {outcome}")

    results = write_results()
    if not scores:
        raise FitError(f"Every run failed. {folder / _RESULTS_FILE} says why.")
    say(f"Wrote {folder / _RESULTS_FILE}" + (f". {len(errors):,} of the {len(sweep):,} runs failed." if errors else ""))
    show(_overview(results, list(sweep[0][0])))


def _checked_jobs(sweep: Sweep) -> tuple[dict[int, Job], dict[int, str]]:
    """By position, the runs that can start, and why the others cannot. Raises if none can."""
    jobs: dict[int, Job] = {}
    errors: dict[int, QQGPError] = {}
    sources: dict[str, TrainingRuns] = {}
    for position, (_, settings) in enumerate(sweep):
        # Runs that differ only in their model share their data, and a table does not depend on the seed.
        key = json.dumps(asdict(settings) | {"model": None, "seed": settings.simulator and settings.seed})
        try:
            if key not in sources:
                sources[key] = read_source(settings)
            jobs[position] = Job.of(settings, sources[key], cluster=None)
        except QQGPError as error:
            errors[position] = error
    if not jobs:
        raise errors[0]
    return jobs, {position: reason(error) for position, error in errors.items()}


@contextmanager
def _workers(address: str | None, processes: int) -> Iterator[Any]:
    """The cluster that was named, one of local processes, or None to work in this process."""
    if processes <= 1:
        yield address
        return
    distributed = import_extra("distributed", "dask", "--jobs")
    options: dict[str, Any] = {
        "threads_per_worker": 1,
        "dashboard_address": None,
        "memory_limit": 0,
        "scheduler_port": 0,
    }
    # Even with no dashboard, a scheduler would take port 8787, which another sweep may hold.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=processes, silence_logs=logging.ERROR, **options) as cluster:
        yield cluster


def _numbers(scores: Mapping[str, Any]) -> dict[str, float]:
    return {key: float("nan") if value is None else value for key, value in scores.items() if key != "warnings"}


def _results(
    sweep: Sweep, homes: Mapping[int, Path], scores: Mapping[int, dict[str, Any]], errors: Mapping[int, str]
) -> pd.DataFrame:
    """A row for each run that has ended, in the order of the sweep."""
    ended = sorted({*scores, *errors})
    settings = pd.DataFrame([sweep[position][0] for position in ended], ended)
    numbers = pd.DataFrame([_numbers(scores.get(position, {})) for position in ended], ended)
    notes = {
        "folder": [homes[position].name if position in homes else "" for position in ended],
        "error": [errors.get(position, "") for position in ended],
        "warnings": [" ".join(scores.get(position, {}).get("warnings", ())) for position in ended],
    }
    return pd.concat([settings, numbers, pd.DataFrame(notes, ended)], axis=1)


def _overview(results: pd.DataFrame, keys: list[str]) -> str:
    """The scores of the runs that finished, as means over the seeds if those vary beside something else."""
    finished = results[results.error == ""].drop(columns=["folder", "error", "warnings"])
    others = [key for key in keys if key != "seed"]
    if not others or "seed" not in keys:
        return _table(finished)
    groups = finished.drop(columns="seed").groupby(others, sort=False)
    return "Means over the seeds:\n" + _table(groups.mean().assign(seeds=groups.size()).reset_index())


def _table(rows: Any) -> str:
    return pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format)
