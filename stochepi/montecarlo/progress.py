"""A progress bar that shows only at a terminal, and only once the work has taken a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Report = Callable[[int], None]

_DELAY = 1.0  # seconds


@contextmanager
def progress(total: int | None, unit: str = "run") -> Iterator[Report]:
    """Yields a function to call with the amount done so far."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda done: None
        return
    bar, due = None, time.monotonic() + _DELAY
    with ExitStack() as stack:

        def report(done: int) -> None:
            nonlocal bar
            if bar is not None:
                bar.update(done - bar.n)
            elif time.monotonic() >= due:
                from tqdm import tqdm  # slower to import than a short run

                bar = tqdm(total=total, initial=done, unit=f" {unit}s", leave=False, miniters=0)
                stack.enter_context(bar)

        yield report
