"""Running work on a Dask cluster."""

from __future__ import annotations

import pickle
import pkgutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from stochepi.errors import StochepiError, import_extra
from stochepi.version import __version__


@contextmanager
def connect(address: str | None, *, timeout: float = 10.0) -> Iterator[Any]:
    """A Dask client for the scheduler at an address such as "tcp://10.0.0.5:8786". None gives None."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask")
    remedy = "give the address that `dask scheduler` printed, such as tcp://10.0.0.5:8786"
    if not isinstance(address, str) or not address.strip():  # Dask would start a cluster of its own
        raise StochepiError(f"{address!r} is not a scheduler's address; {remedy}")
    try:
        client = distributed.Client(address.strip(), timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, AssertionError, RuntimeError) as error:
        raise StochepiError(
            f"cannot reach a Dask scheduler at {address} ({error}); check that it is running, and {remedy}"
        ) from None
    with client:
        require_same_release(client)
        yield client


def checked_client(client: Any) -> Any:
    if not all(hasattr(client, method) for method in ("submit", "nthreads", "run")):
        raise StochepiError(
            f"client must be a Dask client, not a {type(client).__name__}; "
            "make one with distributed.Client(address)"
        )
    if client.status != "running":
        raise StochepiError(f"the Dask client is {client.status}; make a new one, or leave client out")
    return client


def require_same_release(client: Any) -> None:
    # A function of the standard library, since a worker may have no stochepi at all.
    releases = client.run(pkgutil.resolve_name, "stochepi.version:__version__", on_error="return")
    for worker, release in releases.items():
        if isinstance(release, ImportError):
            raise _other_release(f"the worker at {worker}", "no stochepi", __version__)
        if isinstance(release, str) and release != __version__:
            raise _other_release(f"the worker at {worker}", f"stochepi {release}", __version__)


def _other_release(worker: str, found: str, wanted: str) -> StochepiError:
    return StochepiError(
        f"{worker} has {found}, and the client has stochepi {wanted}; install that on every worker"
    )


class Remote:
    """Tasks that share some `work`, which is sent once. Dask runs again whatever a lost worker held."""

    def __init__(self, client: Any, work: Any) -> None:
        import cloudpickle

        self._client = client
        with _explained(self._client):
            require_same_release(client)
            # A task, because scattered data would be lost with its worker.
            self._work = client.submit(bytes, cloudpickle.dumps(work), pure=False)
            if not client.nthreads():
                print("stochepi: waiting for a worker to join the cluster", file=sys.stderr)

    def threads(self) -> int:
        with _explained(self._client):
            return max(sum(self._client.nthreads().values()), 1)

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """`task` is called with the work and the arguments. It lives as long as the future returned."""
        with _explained(self._client):
            return self._client.submit(stochepi_task, __version__, self._work, task, *arguments, pure=False)

    def result(self, future: Any) -> Any:
        with _explained(self._client):
            outcome = future.result()
        if isinstance(outcome, StochepiError):
            raise outcome
        return outcome


def stochepi_task(release: str, work: bytes, task: Callable[..., Any], *arguments: Any) -> Any:
    """Returns a user's mistake, which Dask would otherwise log as a crash."""
    if release != __version__:  # this worker joined after the check
        return _other_release("a worker", f"stochepi {__version__}", release)
    try:
        return task(_opened(work), *arguments)
    except StochepiError as error:
        return error


@lru_cache(maxsize=2)
def _opened(work: bytes) -> Any:
    """Cached, so that a worker lowers the model once."""
    return pickle.loads(work)


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    distributed = import_extra("distributed", "dask")
    try:
        yield
    except distributed.KilledWorker as error:
        raise StochepiError(
            "several workers died on the same runs; give them more memory, or record fewer names"
        ) from error
    except Exception as error:  # a closed client raises this very class, in Dask up to 2025.3 at least
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise StochepiError(
            f"the cluster was lost ({error}); start it again and repeat the call, "
            "which goes on from its checkpoint if it has one"
        ) from error
