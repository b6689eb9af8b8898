"""What a study declares."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Row = Mapping[str, Any]


class Profiles(NamedTuple):
    """A setting that depends on the profile."""

    smoke: Any
    quick: Any
    paper: Any


class Skip(Exception):
    """A job that cannot run here. The message says why."""


class Run(SimpleNamespace):
    """The settings as attributes, with `profile`, `device`, `data_dir` and `replications`.

    In a job, each setting named in `Study.over` holds one value, `replication` counts from 1, and `seed` is the same
    for all jobs of a replication, so that they can draw the same data. In a figure, those settings are still lists.
    """

    def data(self, relative: str) -> Path:
        """The path of a file of outside data. The job is skipped if it is absent."""
        if self.data_dir is None:
            raise Skip("it needs outside data; give data_dir= (docs/benchmarks.md names the sources)")
        path = Path(self.data_dir) / relative
        if not path.exists():
            raise Skip(f"{path} is absent (docs/benchmarks.md names the sources)")
        return path


@dataclass(frozen=True, kw_only=True)
class Study:
    """A grid of jobs, and how to show their results.

    Attributes:
        title: One line, for `list`.
        measure: Does one job and returns a row of numbers and labels, or a list of rows.
        settings: Defaults that `key=value` overrides: plain values, lists, dicts, or `Profiles` of them.
        over: The list settings whose combinations, times `replications`, are the jobs. Each becomes a column.
        only: Leaves out the jobs for which it is false.
        table: Summarises the rows for printing. By default: medians over the replications.
        figures: File stem -> a function of the rows and the settings. It returns None if it has nothing to show.
        needs: Optional modules, without which the study is skipped.
        timed: Whether it measures time. Its jobs then run one after another, and afresh unless `resume=true`.
    """

    title: str
    measure: Callable[[Run], Row | Sequence[Row]]
    settings: Mapping[str, Any] = field(default_factory=dict)
    over: tuple[str, ...] = ()
    only: Callable[[Run], bool] | None = None
    table: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    figures: Mapping[str, Callable[[pd.DataFrame, Run], Figure | None]] = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    timed: bool = False
