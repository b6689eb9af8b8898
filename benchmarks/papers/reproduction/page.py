"""The page, in Markdown."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...runner import Finished
from .paper import Finding, Paper
from .rules import EXPLANATION, NO, NOT_RUN, UNCLEAR, YES, number

_VERDICTS = (YES, NO, UNCLEAR, NOT_RUN)


def page(
    papers: Sequence[Paper], done: Mapping[str, Finished], drawn: Collection[str], command: str, folder: Path
) -> str:
    """The whole page.

    Args:
        papers: In the page's order.
        done: Each study's results.
        drawn: The stems of the figures that are in `folder / "figures"`.
        command: What made the page.
        folder: Where the page will lie. A paper's own page is linked if it is there too.
    """
    rows = {name: finished.rows for name, finished in done.items()}
    findings = {paper.name: list(paper.findings(rows)) for paper in papers}
    parts = [
        "# The papers' results beside ours",
        f"This page is written by `{command}`. Change the studies, and not the page.",
        _table(["Paper", *_VERDICTS], [[paper.title, *_tally(findings[paper.name])] for paper in papers]),
        "## When we agree",
        "A *replication* is one draw of a study's random designs. Our values are medians over the replications, and "
        'an error "over" several cases is their geometric mean. Lower is better throughout.',
        EXPLANATION.strip(),
        "## What was run",
        *_effort(done),
    ]
    for paper in papers:
        parts.append(f"## {paper.title}")
        if (folder / f"{paper.name}.md").exists():
            parts.append(f"[Its page]({paper.name}.md) names the models, and lists where ours depart from them.")
        lines = [[where, what, *comparison] for where, what, comparison in findings[paper.name]]
        parts.append(_table(["Where", "What", "Paper", "Ours", "Agree?"], lines))
        if paper.not_reproduced:
            parts.append(f"**Not reproduced.** {paper.not_reproduced}")
        for caption, make in paper.tables.items():
            if len(table := make(rows)):
                parts += [caption, _table(list(table), table.itertuples(index=False))]
        for stem, caption in paper.figures.items():
            if stem in drawn:
                parts += [caption, f"![{caption.partition(':')[0].rstrip('.')}](figures/{stem}.png)"]
    return "\n\n".join(parts) + "\n"


def _tally(findings: Iterable[Finding]) -> list[int]:
    counts = Counter(comparison.verdict.partition(":")[0] for *_, comparison in findings)
    return [counts[verdict] for verdict in _VERDICTS]


def _effort(done: Mapping[str, Finished]) -> list[str]:
    lines = []
    for name, finished in done.items():
        counts = _replications(finished)
        lines.append([f"`{name}`", max(counts), min(counts), finished.missing, round(finished.cpu_seconds)])
    machines = {
        f"{sitting['hardware']['processor']} with {_threads(sitting['hardware']['threads'])}, "
        f"device `{sitting['settings']['device']}` and torch {sitting['versions']['torch']}"
        for finished in done.values()
        for sitting in finished.results.sittings()
    }
    seconds = sum(finished.cpu_seconds for finished in done.values())
    return [
        _table(["Study", "Replications", "Of its costliest models", "Jobs not done", "CPU seconds"], lines),
        f"The jobs took {seconds:,.0f} CPU seconds in all, over one or more runs of the command. "
        f"The machine was {'; '.join(sorted(machines)) or 'none yet'}. "
        "The seconds in the tables below are CPU seconds too.",
    ]


def _replications(finished: Finished) -> list[int]:
    """How many each model has."""
    labels = [column for column in finished.rows if column in ("case", "example", "kernel", "method", "model")]
    if finished.rows.empty or not labels:
        return [finished.rows.get("replication", pd.Series()).nunique()]
    return finished.rows.groupby(labels).replication.nunique().tolist()


def _threads(count: int) -> str:
    return "one thread" if count == 1 else f"{count} threads"


def _table(header: Sequence[Any], lines: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return "" if pd.isna(value) else number(value) if isinstance(value, float) else str(value)

    texts = ["| " + " | ".join(map(cell, line)) + " |" for line in (header, *lines)]
    return "\n".join([texts[0], "|" + "---|" * len(header), *texts[1:]])
