"""Running a study: its jobs, here or over Dask, then its table and figures."""

from __future__ import annotations

import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any, NamedTuple

import pandas as pd

from qqgp_torch.context import progress_bar
from qqgp_torch.errors import InputError, QQGPWarning, import_extra
from qqgp_torch.files import write_atomically

from .figures import png
from .own_kernels import version
from .results import Results
from .study import Row, Run, Skip, Study

Outcome = list[Row] | Skip
_KERNEL_SETTINGS = ("model", "kernel")


class Finished(NamedTuple):
    """The finished jobs among those that some settings ask for.

    Attributes:
        rows: Their results, in the order of the jobs.
        cpu_seconds: What those jobs took in all, in whichever sittings they were done.
        missing: How many jobs are not finished, or were skipped.
    """

    rows: pd.DataFrame
    cpu_seconds: float
    missing: int
    results: Results


def run_study(name: str, study: Study, settings: Run) -> pd.DataFrame:
    """Do the jobs that are not done yet, print the table, draw the figures, and return the rows."""
    done = run_jobs(name, study, settings)
    _show(name, study, settings, done.rows, done.results)
    return done.rows


def run_jobs(name: str, study: Study, settings: Run) -> Finished:
    """Do the jobs that are not done yet."""
    if missing := [module for module in study.needs if find_spec(module) is None]:
        raise Skip(f"it needs {', '.join(missing)}; install the 'bench' extra")
    settings = _on_device(settings)
    jobs, results = _jobs(study, settings), Results(name, study, settings)
    done = set(results.read().job) if settings.resume else set()
    waiting = {key: job for key, job in jobs.items() if key not in done}
    if len(waiting) < len(jobs):
        _say(f"{name}: reusing {len(jobs) - len(waiting)} of {len(jobs)} jobs; resume=false does them again")
    if waiting:
        results.record(settings)
    skipped = {}
    with progress_bar("auto", name, len(waiting), "job") as bar:
        for key, outcome in _outcomes(study.measure, waiting, settings):
            if isinstance(outcome, Skip):
                skipped[key] = str(outcome)
            else:
                labels = {axis: getattr(jobs[key], axis) for axis in (*study.over, "replication")}
                results.replace(key, [{**labels, **row} for row in outcome])
            bar.update()
    reasons = list(dict.fromkeys(skipped.values()))
    if len(skipped) == len(jobs):
        raise Skip(reasons[0])
    for reason in reasons:
        _say(f"{name}: some jobs were skipped: {reason}")
    return _gathered(results, [key for key in jobs if key not in skipped], len(jobs))


def finished(name: str, study: Study, settings: Run) -> Finished:
    """What earlier runs have left of these settings' jobs. Nothing is fitted."""
    settings = _on_device(settings)
    jobs = _jobs(study, settings)
    return _gathered(Results(name, study, settings), list(jobs), len(jobs))


def _on_device(settings: Run) -> Run:
    from qqgp_torch.emulators.devices import resolve_device

    return Run(**vars(settings) | {"device": str(resolve_device(settings.device))})


def _gathered(results: Results, keys: list[str], wanted: int) -> Finished:
    order = {key: place for place, key in enumerate(keys)}
    rows = results.read()
    rows = rows[rows.job.isin(order)].sort_values("job", key=lambda jobs: jobs.map(order), kind="stable")
    seconds = rows.reindex(columns=["job", "job_cpu_seconds"]).drop_duplicates("job").job_cpu_seconds
    rows = rows.drop(columns=["job", "job_cpu_seconds"], errors="ignore").reset_index(drop=True)
    return Finished(rows, float(seconds.sum(skipna=False)), wanted - len(seconds), results)


def _jobs(study: Study, settings: Run) -> dict[str, Run]:
    jobs = {}
    for replication in range(1, settings.replications + 1):
        for values in itertools.product(*(getattr(settings, axis) for axis in study.over)):
            labels = dict(zip(study.over, values, strict=True), replication=replication)
            job = Run(**vars(settings) | labels | {"seed": settings.seed + replication})
            if study.only is None or study.only(job):
                jobs[" ".join(_label(key, value) for key, value in labels.items())] = job
    if not jobs:
        raise InputError("These settings leave the study with nothing to do.")
    return jobs


def _label(setting: str, value: object) -> str:
    return f"{setting}={value}{version(value) if setting in _KERNEL_SETTINGS else ''}"


def _outcomes(measure: Callable[[Run], Any], jobs: Mapping[str, Run], settings: Run) -> Iterator[tuple[str, Outcome]]:
    if not jobs or not (settings.cluster or settings.workers):
        yield from ((key, _attempt(measure, job)) for key, job in jobs.items())
        return
    distributed = import_extra("distributed", "dask", "Spreading a study over workers")
    with ExitStack() as stack:
        cluster = settings.cluster or stack.enter_context(
            distributed.LocalCluster(
                n_workers=settings.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
        )
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        keys = {client.submit(_attempt, measure, job, pure=False): key for key, job in jobs.items()}
        for future in distributed.as_completed(keys, loop=client.loop):
            yield keys[future], future.result()


def _attempt(measure: Callable[[Run], Any], job: Run) -> Outcome:
    started = time.process_time()
    try:
        rows = unwarned(measure, job)
    except Skip as skip:
        return skip
    seconds = time.process_time() - started
    return [{**row, "job_cpu_seconds": seconds} for row in ([rows] if isinstance(rows, Mapping) else rows)]


def unwarned(function: Callable[..., Any], *args: Any) -> Any:
    """In a study, an emulator that is no better than the mean is a result and not a surprise."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* (no better than|too poor)", QQGPWarning)
        return function(*args)


def medians(rows: pd.DataFrame, by: tuple[str, ...] = ()) -> pd.DataFrame:
    """The median of each numeric column, for each combination of `by` and the text columns."""
    rows = rows.drop(columns="replication")
    labels = [column for column in rows if column in by or not pd.api.types.is_numeric_dtype(rows[column])]
    return rows.groupby(labels, sort=False, dropna=False).median().reset_index() if labels else rows.agg(["median"])


def _show(name: str, study: Study, settings: Run, rows: pd.DataFrame, results: Results) -> None:
    table = study.table(rows) if study.table else medians(rows, study.over)
    if any(table.index.names):
        table = table.reset_index()
    write_atomically(results.folder / "table.csv", table.to_csv(index=False).encode())
    print(f"{name}: {study.title} (profile {settings.profile}, replications {rows.replication.nunique()})")
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""), end="\n\n", flush=True)
    for stem, draw in study.figures.items():
        if (figure := unwarned(draw, rows, settings)) is not None:
            write_atomically(results.folder / f"{stem}.png", png(figure))
    _say(f"{name}: results are in {results.folder}")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
