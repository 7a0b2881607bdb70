"""How much memory there is to be had, and refusing what will not fit."""

import mmap
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from stochepi.errors import StochepiError

_SURELY_FITS = 50e6


def available_memory() -> float:
    """Bytes: the least of what the system, a container and a limit on the process allow."""
    limits = [1e12]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    mapped, resident = _in_use()
    for path, pattern, unit, used in (
        ("/proc/meminfo", r"MemAvailable:\s+(\d+)", 1024, 0),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1, resident),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1, resident),
    ):
        with suppress(OSError):
            limits += [unit * int(number) - used for number in re.findall(pattern, Path(path).read_text())]
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(cap - mapped)
    return max(min(limits), 0)


def _in_use() -> tuple[int, int]:
    """This process's mapped and resident bytes, where the system tells."""
    try:
        mapped, resident = Path("/proc/self/statm").read_text().split()[:2]
    except OSError:
        return 0, 0
    return int(mapped) * mmap.PAGESIZE, int(resident) * mmap.PAGESIZE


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
