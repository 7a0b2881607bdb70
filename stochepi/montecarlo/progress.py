"""A progress bar that shows only at a terminal, and only once the work has taken a while."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[int], None]


@contextmanager
def progress(total: int | None, unit: str = "run") -> Iterator[Report]:
    """Yields a function to call with the amount done so far."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}s", delay=1.0, leave=False, miniters=0) as bar:

        def report(done: int) -> None:
            bar.update(done - bar.n)

        yield report
