"""python -m benchmarks NAME|list|all|papers [profile=smoke|quick|paper] [out=DIR] [key=value ...]

`list` names the studies, and `list NAME` gives the settings of one. `papers` runs the papers' studies, and writes one
page that sets their values beside ours. See docs/benchmarks.md.
"""

import sys
import traceback
from collections.abc import Mapping, Sequence

from qqgp_torch.errors import QQGPError, check_choice

from . import studies
from .runner import run_study
from .settings import defaults, read_overrides, resolve
from .study import Skip


def main(words: Sequence[str]) -> int:
    if not words or {"-h", "--help"} & set(words):
        print(__doc__)
        return 0
    name, *rest = words
    try:
        if name == "list":
            _list(rest)
        elif name == "all":
            return _run_all(read_overrides(rest))
        elif name == "papers":
            from .papers.reproduction.command import reproduce  # which imports torch, as `--help` need not

            reproduce(read_overrides(rest))
        else:
            _run(name, read_overrides(rest))
    except QQGPError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. Finished jobs are kept, and resume=true goes on from them.", file=sys.stderr)
        return 130
    return 0


def _list(words: Sequence[str]) -> None:
    if not words:
        for name in studies.names():
            print(f"{name:<24}{studies.load(name).title}")
        return
    for key, value in vars(resolve(studies.load(words[0]), read_overrides(words[1:]))).items():
        print(f"{key}={value}")


def _run(name: str, overrides: Mapping[str, str]) -> None:
    study = studies.load(name)
    try:
        run_study(name, study, resolve(study, overrides))
    except Skip as reason:
        print(f"{name}: skipped, because {reason}", file=sys.stderr)


def _run_all(overrides: Mapping[str, str]) -> int:
    """Give each study the overrides that it has, and go on past one that fails."""
    known = {name: set(defaults(studies.load(name), overrides.get("profile", "quick"))) for name in studies.names()}
    for key in overrides:
        check_choice("setting", key.partition(".")[0], sorted(set().union(*known.values())))
    failed = []
    for name, keys in known.items():
        keys = keys - {"cluster", "workers"} if studies.load(name).timed else keys
        try:
            _run(name, {key: text for key, text in overrides.items() if key.partition(".")[0] in keys})
        except Exception:
            traceback.print_exc()
            failed.append(name)
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
