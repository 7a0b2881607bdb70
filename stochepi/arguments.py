"""Checks of the arguments that many public functions share."""

import secrets
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.values import is_number, shown
from stochepi.memory import available_cores


def _refuse(name: str, wanted: str, value: Any) -> StochepiError:
    return StochepiError(f"{name} must be {wanted}, not {value if is_number(value) else shown(value)}")


def _widened(value: Any) -> Any:
    """A short float as the decimal that it prints as: float32(0.3) is three times float32(0.1)."""
    return float(str(value)) if isinstance(value, np.float16 | np.float32) else value


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    value = _widened(value)
    if not is_number(value) or not (0 < value < 1e300 or (or_zero and value == 0)):
        raise _refuse(name, "a finite number, 0 or more" if or_zero else "a finite number above 0", value)
    return float(value)


def whole(value: Any, name: str, least: int = 1) -> int:
    value = value.item() if isinstance(value, np.floating) else value
    if not is_number(value) or not least <= value < 2**62 or value != int(value):
        raise _refuse(name, f"a whole number, {least} or more", value)
    return int(value)


def seed_or_fresh(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(48)  # survives being read as a float
    is_large = isinstance(seed, Integral) and not isinstance(seed, bool) and 0 <= int(seed) < 2**256
    return int(seed) if is_large else whole(seed, "seed", least=0)


def worker_count(workers: Any) -> int:
    if workers is not None:
        return min(whole(workers, "workers"), 1024)
    return available_cores()


def names(value: Any, name: str) -> tuple[str, ...]:
    listed = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) for item in listed):
        raise _refuse(name, "a list of names", value)
    return tuple(dict.fromkeys(listed))


def precision(value: Any, name: str, finest: float) -> float:
    if not finest <= positive(value, name) <= 0.5:
        raise StochepiError(
            f"{name} must lie from {finest:g} to 0.5, not {value:g}; the work grows as 1/{name}²"
        )
    return float(value)
