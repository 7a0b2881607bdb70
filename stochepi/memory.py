"""How much memory and how many cores there are to be had, and refusing what will not fit."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from stochepi.errors import StochepiError

_SURELY_FITS = 50e6
_OWN_PROCESS = Path("/proc/self")
# For each version of Linux's control groups: the file of the limit, that of the use, and the start of the
# lines in memory.stat that count the groups below too.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> float:
    """Bytes: the least of what the system, a container or batch job, and a limit on the process allow."""
    import psutil

    limits, mapped, resident = [1e12], 0, 0
    try:
        limits.append(psutil.virtual_memory().available)
        mapped, resident = (use := psutil.Process().memory_info()).vms, use.rss
    except (OSError, psutil.Error):  # Linux without /proc
        with suppress(OSError, ValueError, AttributeError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits += [room for kind, folder in _cgroups() if (room := _room_in(kind, folder, resident)) is not None]
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(cap - mapped)
    return max(min(limits), 0)


def _cgroups() -> Iterator[tuple[str, Path]]:
    """This process's control groups and all those above them: SLURM limits a job, not the task inside it."""
    memberships = _text(_OWN_PROCESS / "cgroup")
    own = {
        "cgroup2": re.findall(r"^0::(.+)", memberships, re.MULTILINE),
        "cgroup": re.findall(r"^\d+:[^:]*\bmemory\b[^:]*:(.+)", memberships, re.MULTILINE),
    }
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2|cgroup(?= .*\bmemory\b)) "
    for root, mount, kind in re.findall(mounts, _text(_OWN_PROCESS / "mountinfo"), re.MULTILINE):
        for group in map(PurePosixPath, own[kind]):
            # A container mounts only its own part of the tree.
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from ((kind, Path(mount, folder)) for folder in (inside, *inside.parents))


def _room_in(kind: str, folder: Path, resident: int) -> int | None:
    """The group's limit, if it has one, less what all its processes hold. Cached files give way."""
    limit_file, use_file, prefix = _CGROUP_FILES[kind]
    limit, use = (_text(folder / name).strip() for name in (limit_file, use_file))
    if not limit.isdigit():
        return None
    cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", _text(folder / "memory.stat"), re.MULTILINE)
    return int(limit) - (int(use) - sum(map(int, cached)) if use.isdigit() else resident)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def size_text(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e6:,.0f} MB"


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > _SURELY_FITS and size > 0.9 * (available := available_memory()):
        raise StochepiError(
            f"{what} would take {size_text(size)} of memory, "
            f"and {size_text(available)} is available; {remedy}"
        )
