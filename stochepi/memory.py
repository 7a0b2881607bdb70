"""How much memory there is to be had, and refusing what will not fit."""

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
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable:\s+(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1),
    ):
        with suppress(OSError):
            limits += [unit * int(number) for number in re.findall(pattern, Path(path).read_text())]
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            with suppress(OSError):
                cap -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            limits.append(cap)
    return min(limits)


def size_text(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e6:,.0f} MB"


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > _SURELY_FITS and size > 0.9 * (available := available_memory()):
        raise StochepiError(
            f"{what} would take {size_text(size)} of memory, and {size_text(available)} is available; {remedy}"
        )
