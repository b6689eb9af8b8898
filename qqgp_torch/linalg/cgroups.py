"""The memory that Linux's control groups leave to this process, as in a container or a batch job."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Names(NamedTuple):
    """The files of a group's limit and use, and the entries of its `memory.stat` that count cached files."""

    limit: str
    usage: str
    cached: tuple[str, str]


_VERSIONS = {
    "cgroup": _Names("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    "cgroup2": _Names("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def cgroup_room(root: Path = Path("/")) -> float:
    """The fewest bytes that are left in this process's group or in any group above it. With no limit it is infinite.

    A scheduler such as SLURM limits the job, and runs the process in a group below that, beside others that share the
    limit. `root` is the folder that holds `proc` and `sys`.
    """
    try:
        return min((_room(folder, names) for folder, names in _groups(root)), default=math.inf)
    except (OSError, ValueError):  # not Linux
        return math.inf


def _groups(root: Path) -> Iterator[tuple[Path, _Names]]:
    """The folders of the process's memory group and of its visible ancestors."""
    paths = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            paths["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            paths["cgroup"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, filesystem = line.partition(" - ")
        version = filesystem.partition(" ")[0]
        if version not in paths or (version == "cgroup" and "memory" not in filesystem.split()[-1].split(",")):
            continue
        # A container mounts only its own part of the tree, whose top is then the highest group in sight.
        top, mount_point = mount.split()[3:5]
        below = paths[version].relative_to(top) if paths[version].is_relative_to(top) else PurePosixPath()
        for group in (below, *below.parents):
            yield root / mount_point.lstrip("/") / group, _VERSIONS[version]


def _room(folder: Path, names: _Names) -> float:
    try:
        limit = int((folder / names.limit).read_text())
        usage = int((folder / names.usage).read_text())
    except (OSError, ValueError):  # no controller here, or the limit is "max"
        return math.inf
    statistics: dict[str, int] = {}
    with suppress(OSError, ValueError):
        lines = (folder / "memory.stat").read_text().splitlines()
        statistics = {name: int(value) for name, value in map(str.split, lines)}
    # Version 1 also reports the limits of ancestors that are out of sight.
    limit = min(limit, statistics.get("hierarchical_memory_limit", limit))
    # The kernel drops cached files before it ends a process.
    return limit - usage + sum(statistics.get(name, 0) for name in names.cached)
