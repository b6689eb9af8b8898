"""Running the papers' studies, drawing their figures and writing the page."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path

from qqgp_torch.errors import InputError, check_choice
from qqgp_torch.files import write_atomically

from ... import studies
from ...figures import png
from ...runner import finished, run_jobs, unwarned
from ...settings import resolve
from ...study import Skip
from . import huang, qian, shahrokhian, thesis, xiao
from .page import page

PAPERS = [module.PAPER for module in (qian, xiao, huang, shahrokhian, thesis)]
_OWN = ("study", "page")
_SHARED = ("profile", "replications", "seed", "device", "out", "data_dir", "cluster", "workers", "resume")


def reproduce(overrides: Mapping[str, str]) -> Path:
    """Do the jobs that are not done yet, of the studies in `study=` or else of all, and write the page.

    The page has whatever is finished of every study, so it can be put together from separate runs.
    """
    for key in overrides:
        check_choice("setting", key, [*_OWN, *_SHARED])
    shared = {"resume": "true"} | {key: text for key, text in overrides.items() if key in _SHARED}
    settings = {}
    for name, own in ((name, own) for paper in PAPERS for name, own in paper.studies.items()):
        spread = ("cluster", "workers") if studies.load(name).timed else ()
        given = {key: text for key, text in shared.items() if key not in spread}
        settings[name] = resolve(studies.load(name), given | dict(own))
    chosen = overrides["study"].split(",") if "study" in overrides else list(settings)
    for name in chosen:
        check_choice("study", name, [*settings, "none"])
    first = next(iter(settings.values()))
    path = Path(overrides.get("page", Path(first.out) / "papers" / first.profile / "results.md"))
    _make_folders(path)

    for name in (name for name in settings if name in chosen):
        try:
            run_jobs(name, studies.load(name), settings[name])
        except Skip as reason:
            print(f"{name}: skipped, because {reason}", file=sys.stderr)
    done = {name: finished(name, studies.load(name), own) for name, own in settings.items()}
    drawn = []
    for name in (name for name in done if len(done[name].rows)):
        for stem, draw in studies.load(name).figures.items():
            if (figure := unwarned(draw, done[name].rows, settings[name])) is not None:
                write_atomically(path.parent / "figures" / f"{stem}.png", png(figure))
                drawn.append(stem)
    changes = [f"{key}={overrides[key]}" for key in ("replications", "seed", "device") if key in overrides]
    command = " ".join([f"python -m benchmarks papers profile={first.profile}", *changes])
    write_atomically(path, page(PAPERS, done, drawn, command, path.parent).encode())
    print(f"The page is {path}. Its jobs took {sum(own.cpu_seconds for own in done.values()):,.0f} CPU seconds.")
    return path


def _make_folders(path: Path) -> None:
    """Before the studies, lest they run for an hour and have nowhere to write."""
    if path.suffix != ".md":
        raise InputError(f"page must name a Markdown file, such as results.md, not {str(path)!r}.")
    try:
        (path.parent / "figures").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path.parent / 'figures'}: {error.strerror}.") from error
