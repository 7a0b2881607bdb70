"""The memory guard, on made-up systems."""

import os
from types import SimpleNamespace

import psutil
import pytest

import stochepi as se
from stochepi import memory

GB = 10**9
VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
VERSION_2 = ("memory.max", "memory.current", "")


@pytest.fixture(autouse=True)
def system(tmp_path, monkeypatch):
    """64 GB free, and no /proc until a test writes one."""
    monkeypatch.setattr(memory, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))


def group(folder, version, limit, used=0, cached=0):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / version[0]).write_text(f"{limit}\n")
    (folder / version[1]).write_text(f"{used}\n")
    (folder / "memory.stat").write_text(f"anon 5\n{version[2]}inactive_file {cached}\n")


def belong(tmp_path, version, path, root="/"):
    kind, line = (
        ("cgroup2 cgroup2 rw", "0:") if version is VERSION_2 else ("cgroup cgroup rw,memory", "4:memory")
    )
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{line}:{path}\n")
    (tmp_path / "mountinfo").write_text(
        f"29 1 0:25 / {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
        f"30 1 0:26 {root} {tmp_path}/groups rw,nosuid shared:4 - {kind}\n"
    )
    return tmp_path / "groups"


def test_the_guard_holds_with_no_proc_and_no_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.available_memory() == 64 * GB
    with pytest.raises(se.StochepiError, match=r"64\.0 GB is available"):
        memory.require_memory(100 * GB, "this", "ask for less")


@pytest.mark.parametrize(("version", "unlimited"), [(VERSION_1, 2**63 - 4096), (VERSION_2, "max")])
def test_a_jobs_limit_holds_for_a_task_inside_it(tmp_path, version, unlimited):
    groups = belong(tmp_path, version, "/slurm/job_7/step_0/task_0")
    group(groups / "slurm", version, 50 * GB, used=10 * GB)
    group(groups / "slurm/job_7", version, 8 * GB, used=5 * GB, cached=2 * GB)
    group(groups / "slurm/job_7/step_0/task_0", version, unlimited)
    group(groups / "slurm/job_8", version, 1 * GB)
    assert memory.available_memory() == 5 * GB


@pytest.mark.parametrize("version", [VERSION_1, VERSION_2])
def test_a_container_sees_only_its_own_groups(tmp_path, version):
    groups = belong(tmp_path, version, "/docker/abc/inner", root="/docker/abc")
    group(groups, version, 4 * GB)
    assert memory.available_memory() == 4 * GB
    group(groups / "inner", version, 2 * GB, used=3 * GB)
    assert memory.available_memory() == 0
