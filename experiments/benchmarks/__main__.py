"""Runs the benchmarks, one after another, and prints their ratios."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

NAMES = {
    "exact": ["school", "sars", "single_path", "interventions", "graph"],
    "units": ["rates", "seasonal_path", "waits", "exact_ages", "towns", "shared_sum"],
    "stepped": ["seir", "ages", "particle_filter"],
    "measles": ["measles", "small_filters"],
    "ode": ["ode"],
    "agents": ["networks", "crowds"],
    "extinction": ["hybrid", "switching", "outbreaks", "rare_outbreaks", "master_equation"],
    "pairing": ["pairing"],
    "scaling": ["workers", "growth"],
    "starting": ["latency", "commands", "particle_mcmc", "many_models"],
    "tables": ["tables"],
    "explorer": ["explorer"],
}


def switch_off_avx512() -> None:
    """For Numba and NumPy alike; it must precede their import."""
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    wide = ("avx512", "avx10", "evex", "amx")
    os.environ["NUMBA_CPU_NAME"] = "x86-64-v3"
    os.environ["NUMBA_CPU_FEATURES"] = ",".join(
        f"{'+' if present and not name.startswith(wide) else '-'}{name}" for name, present in features.items()
    )
    os.environ["NPY_DISABLE_CPU_FEATURES"] = "X86_V4 AVX512_ICL AVX512_SPR"


def main() -> None:
    homes = {name: module for module, names in NAMES.items() for name in names}
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(homes)}; all by default")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the public reference data")
    parser.add_argument("--against", type=Path, metavar="PATH", help="another checkout, to time beside ours")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--scale", type=float, default=1.0, help="of the work; below 1 only to see that it runs"
    )
    parser.add_argument("--no-avx512", action="store_true", help="compile as for a processor with AVX2 only")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(homes):
        parser.error(f"unknown benchmark {', '.join(unknown)}")
    if arguments.against and not (arguments.against / "stochepi").is_dir():
        parser.error(f"{arguments.against} has no folder stochepi")
    if arguments.no_avx512:
        switch_off_avx512()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # one core for everybody

    from importlib import import_module

    from experiments.benchmarks.racing import Settings

    libraries = ", ".join(f"{name} {version(name)}" for name in ("stochepi", "numba", "numpy"))
    print(f"{libraries}; Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    print("Each ratio is that line's time over the first line's: median (lowest to highest).")
    for name in arguments.names or homes:
        benchmark = getattr(import_module(f"experiments.benchmarks.{homes[name]}"), name)
        benchmark(Settings(arguments.repeats, arguments.scale, arguments.data, arguments.against))


if __name__ == "__main__":
    main()
