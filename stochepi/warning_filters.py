"""Changing Python's warning filters for a while, from any thread."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.RLock()


@contextmanager
def caught_warnings(**options: Any) -> Iterator[Any]:
    """`warnings.catch_warnings`, one thread at a time. Two that overlap would each restore the other's
    filters, and leave them so for good."""
    with _lock, warnings.catch_warnings(**options) as caught:
        yield caught
