"""The long cross-examination: python tests/cross_examination --models 500 --seed 7000 --jobs 2"""

import argparse
import multiprocessing
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

from cross_examination.examination import (
    CHECKS,
    FIT_CHECKS,
    OUTCOMES,
    Verdict,
    compile_kernels,
    describe,
    examine,
)

import stochepi as se


def arguments():
    parser = argparse.ArgumentParser(prog="python tests/cross_examination")
    parser.add_argument("--seed", type=int, default=0, help="of the first model; the others follow it")
    parser.add_argument("--models", type=int, default=1)
    parser.add_argument(
        "--check", action="append", choices=[*CHECKS, *FIT_CHECKS], metavar="NAME", help="only this check"
    )
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the work on each model")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--limit", type=float, default=120, help="seconds, after which a model has hung")
    parser.add_argument("--verbose", action="store_true", help="also print refusals, warnings and times")
    return parser.parse_args()


class Worker:
    """A process of its own, since compiled code that hangs or crashes cannot be interrupted."""

    def __init__(self):
        self.pool = None

    def verdict(self, seconds, function, *arguments):
        if self.pool is None:
            self.pool = multiprocessing.get_context("spawn").Pool(1)
            self.pool.apply(compile_kernels)
        try:
            return self.pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            self.close()
            return None

    def close(self):
        if self.pool is not None:
            self.pool.terminate()
            self.pool = None


def examine_model(worker, seed, options):
    verdicts, left = {}, options.limit
    for check in options.check or [*CHECKS, *FIT_CHECKS]:
        worker.verdict(None, int)  # starts the process, which is not the model's time
        started = time.monotonic()
        left += 10 * options.limit * (check in FIT_CHECKS)  # a fit makes thousands of solutions
        verdict = worker.verdict(max(left, 0), examine, seed, check, options.effort)
        if verdict is None:
            return verdicts | {
                check: Verdict("disagreed", f"hung or crashed: no answer in {options.limit} s")
            }
        verdicts[check] = verdict
        left -= time.monotonic() - started
        if options.verbose:
            print(
                f"seed {seed} {check} {verdict.outcome} {verdict.seconds:.2f} s {verdict.details[:200]!r}",
                flush=True,
            )
    return verdicts


def examine_models(seeds, options):
    worker, outcomes = Worker(), []
    try:
        for seed in seeds:
            verdicts = examine_model(worker, seed, options)
            findings = {
                check: verdict for check, verdict in verdicts.items() if verdict.outcome == "disagreed"
            }
            if findings:
                print(describe(seed, findings), flush=True)
            outcomes += [(check, verdict.outcome) for check, verdict in verdicts.items()]
    finally:
        worker.close()
    return outcomes


def main():
    options, counts = arguments(), defaultdict(Counter)
    print(f"stochepi {se.__version__} at {se.__path__[0]}", flush=True)
    seeds = iter(range(options.seed, options.seed + options.models))  # shared by the threads
    with ThreadPoolExecutor(options.jobs) as threads:
        for outcomes in threads.map(lambda _: examine_models(seeds, options), range(options.jobs)):
            for check, outcome in outcomes:
                counts[check][outcome] += 1
    print(f"\n{options.models} models, from seed {options.seed}")
    print(f"{'':32}" + "".join(f"{outcome:>11}" for outcome in OUTCOMES))
    for check, count in counts.items():
        print(f"{check:32}" + "".join(f"{count[outcome]:11}" for outcome in OUTCOMES))
    return int(any(count["disagreed"] for count in counts.values()))
