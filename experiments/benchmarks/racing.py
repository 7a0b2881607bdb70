"""Timing contenders in turns, and checking that they simulate the same law."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import ks_2samp

SAME_LAW_P_VALUE = 1e-4


@dataclass(frozen=True)
class Settings:
    repeats: int
    scale: float  # of the work; below 1 only to see that everything runs
    data: Path
    against: Path | None = None  # another checkout, whose commands are timed beside ours

    def sized(self, count: int) -> int:
        return max(round(count * self.scale), 1)


@dataclass(frozen=True)
class Contender:
    """`run(seed)` is timed, and gives one number for each replicate, such as its final size."""

    name: str
    run: Callable[[int], np.ndarray]
    units: Callable[[np.ndarray], float] = len  # how much work a sample stands for


class DifferentLaw(Exception):
    pass


def race(
    title: str,
    contenders: list[Contender],
    settings: Settings,
    *,
    unit: str = "run",
    same_law: bool = True,
    warm_up: bool = True,
) -> None:
    """Print each contender's time for a unit of work, and its ratio to the first's."""
    for contender in contenders if warm_up else ():
        contender.run(settings.repeats + 1)  # compiling and loading are measured on their own
    costs = np.zeros((len(contenders), settings.repeats))
    samples: list[list[np.ndarray]] = [[] for _ in contenders]
    for repeat in range(settings.repeats):
        for k, contender in enumerate(contenders):
            begun = time.perf_counter()
            sample = contender.run(repeat + 1)
            costs[k, repeat] = (time.perf_counter() - begun) / contender.units(sample)
            samples[k].append(np.array(sample))
    print(f"\n{title}")
    for k, contender in enumerate(contenders):
        line = f"  {contender.name:34}{duration(float(np.median(costs[k]))):>10} per {unit}"
        if k:
            ratios = costs[k] / costs[0]
            line += f"  {np.median(ratios):7.2f}x ({ratios.min():.2f} to {ratios.max():.2f})"
        if k and same_law:
            p_value = ks_2samp(np.concatenate(samples[0]), np.concatenate(samples[k]), method="asymp").pvalue
            line += f"  same law: p = {p_value:.2f}"
            if p_value < SAME_LAW_P_VALUE:
                raise DifferentLaw(
                    f"{title}: {contender.name} and {contenders[0].name} differ, p = {p_value:.1e}"
                )
        print(line, flush=True)


def clock(title: str, action: Callable[[int], object], settings: Settings) -> None:
    """Print how long something takes that has no peer, and what it last gave."""
    action(0)
    times = []
    for repeat in range(1, settings.repeats + 1):
        begun = time.perf_counter()
        result = action(repeat)
        times.append(time.perf_counter() - begun)
    spread = f"({duration(min(times))} to {duration(max(times))})"
    print(f"\n{title}\n  {duration(float(np.median(times)))} {spread}  {result or ''}", flush=True)


def duration(seconds: float) -> str:
    for name, scale in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= scale:
            return f"{seconds / scale:.3g} {name}"
    return f"{seconds * 1e9:.3g} ns"
