"""The wait for a first result, and what many different models leave behind."""

import compileall
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

import stochepi as se
from experiments.benchmarks.exact import sir_model
from experiments.benchmarks.racing import Contender, Settings, clock, race

_TERMS = [" * ".join(names) for count in (1, 2, 3) for names in combinations_with_replacement("SIR", count)]
_REPLICATES_TO_COMPILE = 1024  # some 20 million events


def different_model(number: int) -> se.Model:
    """The number's bits choose small terms of a rate, so that no two models can share their code."""
    terms = [term for bit, term in enumerate(_TERMS) if (number + 1) >> bit & 1]
    return sir_model(f"(0.3 + 1e-15 * ({' + '.join(terms)}))")


def latency(settings: Settings) -> None:
    def first_result(repeat: int) -> None:
        se.simulate(different_model(2**10 + repeat), until=100, replicates=10, workers=1)

    clock("a model never seen before, from its text to 10 runs at 10,000 people", first_result, settings)


def many_models(settings: Settings) -> None:
    most, replicates = max(settings.sized(1000), 2), settings.sized(_REPLICATES_TO_COMPILE)
    print(f"\nresident memory after different models, each run {replicates:,} times at 10,000 people")
    for count in range(1, most + 1):
        model = different_model(count)
        se.simulate(model, engine="gillespie", times=[0, 200], replicates=replicates, seed=1, workers=1)
        if count in (max(most // 20, 1), most):
            print(f"  {count:<34,}{psutil.Process().memory_info().rss / 1e6:10,.1f} MB", flush=True)


def _installed(checkout: Path, folder: Path) -> Path:
    """A copy with its bytecode, as pip leaves it."""
    shutil.copytree(checkout / "stochepi", folder / "stochepi", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder, quiet=1)
    return folder


def _command(name: str, folder: Path, line: str, *, cold: bool) -> Contender:
    def run(seed: int) -> np.ndarray:
        cache = folder / f"cache{seed if cold else 1}"  # the first cold start leaves the warm ones theirs
        environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(cache)}
        command = [sys.executable, "-m", "stochepi", *line.split()]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return np.zeros(1)

    return Contender(name, run)


def commands(settings: Settings) -> None:
    checkouts = {"stochepi": Path(se.__file__).parents[1]}
    if settings.against:
        checkouts[str(settings.against)] = settings.against
    with TemporaryDirectory() as scratch:
        folders = {
            name: _installed(path, Path(scratch, str(k))) for k, (name, path) in enumerate(checkouts.items())
        }
        for line, cold in (
            ("compare school --plot school.png", True),
            ("run school -n 1000", False),
            ("--help", False),
        ):
            contenders = [_command(name, folder, line, cold=cold) for name, folder in folders.items()]
            title = f"stochepi {line}, {'once on a cold cache' if cold else 'warm'}"
            race(
                title,
                contenders,
                replace(settings, repeats=1) if cold else settings,
                same_law=False,
                warm_up=not cold,
            )
