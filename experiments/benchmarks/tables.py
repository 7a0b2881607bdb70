"""`read_table` against pandas, on long and clean files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import stochepi as se
from experiments.benchmarks.racing import Contender, Settings, race


def _reader(name: str, read: Callable[[], pd.DataFrame]) -> Contender:
    return Contender(name, lambda _: read()["cases"].dropna().to_numpy()[:1000], lambda _: 1)


def tables(settings: Settings) -> None:
    rows, rng = settings.sized(1_000_000), np.random.default_rng(1)
    cases = rng.poisson(40, rows)
    mixed = {
        "date": np.datetime64("2015-01-01") + rng.integers(3000, size=rows),
        "region": rng.choice(["North East", "South", "Köln", "West"], rows),
        "cases": np.where(rng.random(rows) < 0.05, np.nan, cases),
        "rate": (100 * rng.random(rows)).round(2),
    }
    files = {
        "whole numbers": ({"day": np.arange(rows), "cases": cases}, {}),
        "decimals in full": ({"t": np.arange(rows) / 10, "cases": 100 * rng.random(rows)}, {}),
        "dates, labels, decimals and gaps": (mixed, {}),
        "the same with semicolons and decimal commas": (mixed, {"sep": ";", "decimal": ","}),
    }
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "table.csv")
        for title, (columns, dialect) in files.items():
            pd.DataFrame(columns).to_csv(path, index=False, **dialect)
            contenders = [
                _reader("pandas.read_csv", partial(pd.read_csv, path, **dialect)),
                _reader("stochepi.read_table", partial(se.read_table, path)),
            ]
            race(f"a file of {rows:,} rows: {title}", contenders, settings, unit="file")
