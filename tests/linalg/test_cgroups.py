"""Memory limits, read from folders that are laid out as Linux lays out /proc and /sys."""

import math

import pytest
import torch

from qqgp_torch.linalg import memory
from qqgp_torch.linalg.cgroups import cgroup_room

V1 = "40 36 0:36 {} /sys/fs/cgroup/memory rw,relatime shared:9 - cgroup cgroup rw,memory\n"
V2 = "46 36 0:42 / /sys/fs/cgroup rw,relatime - cgroup2 cgroup2 rw\n"
OTHERS = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n37 36 0:33 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
UNLIMITED = 9223372036854771712  # what version 1 shows


def lay_out(root, membership, mounts, groups):
    files = {"proc/self/cgroup": membership, "proc/self/mountinfo": OTHERS + mounts}
    for group, contents in groups.items():
        files |= {f"sys/fs/cgroup/{group}/memory.{name}": value for name, value in contents.items()}
    for name, value in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{value}".rstrip("\n") + "\n")
    return root


@pytest.mark.parametrize(("own_limit", "room"), [("max", 8000 - 3000 + 700), (1500, 1500 - 1000)])
def test_version_2_takes_the_tightest_group_and_counts_what_its_other_members_use(tmp_path, own_limit, room):
    groups = {
        "slurm": {"max": "max", "current": 50_000},
        "slurm/job": {"max": 8000, "current": 3000, "stat": "anon 2300\nactive_file 200\ninactive_file 500"},
        "slurm/job/task": {"max": own_limit, "current": 1000},
        "slurm/other": {"max": 10, "current": 5},
    }
    assert cgroup_room(lay_out(tmp_path, "0::/slurm/job/task", V2, groups)) == room


def test_version_1_beside_an_empty_version_2(tmp_path):
    groups = {
        "memory": {"limit_in_bytes": UNLIMITED, "usage_in_bytes": 90_000},
        "memory/job": {"limit_in_bytes": 8000, "usage_in_bytes": 3000, "stat": "total_inactive_file 400"},
        "memory/job/step": {"limit_in_bytes": UNLIMITED, "usage_in_bytes": 1000},
    }
    assert (
        cgroup_room(lay_out(tmp_path, "4:memory:/job/step\n1:cpu,cpuacct:/\n0::/", V1.format("/") + V2, groups)) == 5400
    )


def test_a_container_sees_only_its_own_group(tmp_path):
    own = {"limit_in_bytes": UNLIMITED, "usage_in_bytes": 1000, "stat": "hierarchical_memory_limit 4000"}
    assert cgroup_room(lay_out(tmp_path / "1", "4:memory:/pod/box", V1.format("/pod/box"), {"memory": own})) == 3000
    assert cgroup_room(lay_out(tmp_path / "2", "0::/", V2, {".": {"max": 4000, "current": 1500}})) == 2500


def test_no_groups_or_no_limit(tmp_path):
    assert cgroup_room(tmp_path) == math.inf
    assert cgroup_room(lay_out(tmp_path, "0::/user", V2, {"user": {"max": "max", "current": 5}})) == math.inf


def test_the_guard_keeps_within_the_groups(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda: 12_345)
    assert memory.usable_memory(torch.device("cpu")) == 12_345
