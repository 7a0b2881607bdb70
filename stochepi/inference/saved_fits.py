"""A fit as a file holds it: see "A saved fit" in docs/results.md.

That layout is promised. It keeps what the user asked for and what was found, under the model's own names,
and all else is built again when the file is opened.
"""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochepi.engines.job import Clocks, record_size
from stochepi.engines.saved_clocks import records_of, saved_lines
from stochepi.files import PathLike
from stochepi.inference.approximate.posterior import AbcPosterior
from stochepi.inference.estimation import Estimation
from stochepi.inference.likelihoods.choice import likelihood_for
from stochepi.inference.observations.data import Data
from stochepi.inference.outcomes import Outcome, States, impossible
from stochepi.inference.posterior import Posterior
from stochepi.inference.problem import Problem, carried_blocks, problem_for
from stochepi.language.model import Model
from stochepi.results.arrays import Arrays
from stochepi.results.provenance import circumstances
from stochepi.results.storage import packed_table, read_archive, unpacked_table, write_archive
from stochepi.version import __version__

Header = Mapping[str, Any]

_RUNNING = ("engine", "dt", "method", "seed")
_FALLBACK_PARTICLES = 400  # as in `fit`, where an exact likelihood is out of reach


def save_posterior(posterior: Posterior | AbcPosterior, path: PathLike, header: Header | None = None) -> None:
    """`header` holds any plain values of the caller's, which `load_posterior` gives back."""
    own, arrays = posterior.packed() if isinstance(posterior, AbcPosterior) else _packed(posterior)
    about = {"version": __version__, **circumstances(), "algorithm": posterior.algorithm}
    write_archive(path, "fit", about | {"notes": dict(header or {}), "fit": own}, arrays)


def load_posterior(
    path: PathLike, *, workers: int | None = None, remedy: str = "restore it from a copy, or fit again"
) -> tuple[Any, dict[str, Any]]:
    """The posterior, of the kind that was saved, and the caller's header. `remedy` is for a damaged file."""
    with read_archive(path, "fit", remedy) as (header, arrays):
        if header["algorithm"] == "abc":
            return AbcPosterior.unpacked(header["fit"], arrays), header["notes"]
        return _unpacked(header["fit"], arrays, header["algorithm"], workers), header["notes"]


def _packed(posterior: Posterior) -> tuple[Header, Arrays]:
    problem, found = posterior.problem, posterior.estimation
    plan, arrays = problem.plan, {"draws": found.values}
    header: dict[str, Any] = {"model": plan.model.to_dict(), "request": problem.request}
    header["particles"] = posterior.particles
    header |= {name: getattr(plan, name) for name in _RUNNING}
    header |= {"log_likelihood": float(found.log_likelihood), "converged": bool(found.converged)}
    header["warnings"] = list(found.warnings)
    header["data"] = _packed_data(problem.observations.table, arrays)
    header["estimates"] = packed_table(found.estimates.reset_index(), "estimates", arrays)
    header["profiles"] = None if found.profiles is None else packed_table(found.profiles, "profiles", arrays)
    if found.covariance is not None:
        arrays["covariance"] = found.covariance
    return header, arrays | (_packed_filters(problem, found.outcomes) if posterior.particles else {})


def _unpacked(header: Header, arrays: Arrays, algorithm: str, workers: int | None) -> Posterior:
    model, data = Model(**header["model"]), _unpacked_data(header["data"], arrays)
    problem = problem_for(
        model, data, header["request"], workers, **{name: header[name] for name in _RUNNING}
    )
    estimates = unpacked_table(header["estimates"], "estimates", arrays)
    estimation = Estimation(
        estimates.set_index(estimates.columns[0]),
        header["log_likelihood"],
        arrays["draws"],
        _unpacked_filters(problem, arrays) if header["particles"] else [],
        header["converged"],
        header["warnings"],
        profiles=header["profiles"] and unpacked_table(header["profiles"], "profiles", arrays),
        covariance=arrays.get("covariance"),
    )
    chains, draws, unknowns = estimation.values.shape
    _require(list(estimation.estimates.index) == problem.unknowns.names and unknowns == len(estimates))
    _require(algorithm == "mle" or len(estimation.outcomes) in (0, chains * draws))
    return Posterior(likelihood_for(problem, header["particles"], _FALLBACK_PARTICLES), estimation, algorithm)


def _require(is_sound: bool) -> None:
    if not is_sound:
        raise ValueError("the arrays disagree with the header")


def _packed_data(data: Data, arrays: Arrays) -> Header:
    arrays |= {"times": data.times, "rows": data.frame.index.to_numpy()}
    if data.periods is not None:
        arrays["periods"] = data.periods
    return {
        "columns": packed_table(data.frame, "data", arrays),
        "attrs": data.frame.attrs,
        "time_column": data.time_column,
        "start": data.start and data.start.isoformat(),
        "origin": float(data.origin),
        "opening": float(data.opening),
    }


def _unpacked_data(header: Header, arrays: Arrays) -> Data:
    frame = unpacked_table(header["columns"], "data", arrays).set_axis(arrays["rows"])
    frame.attrs = header["attrs"]
    _require(arrays["times"].shape == (len(frame),))
    start = header["start"] and datetime.date.fromisoformat(header["start"])
    calendar = {"origin": header["origin"], "periods": arrays.get("periods"), "opening": header["opening"]}
    return Data(frame, header["time_column"], arrays["times"], start, **calendar)


def _packed_filters(problem: Problem, outcomes: Sequence[Outcome]) -> Arrays:
    """A chain that stays where it is repeats its filter, which is stored once. One that died out is -1."""
    distinct = list({id(outcome): outcome for outcome in outcomes if outcome.ends}.values())
    places = {id(outcome): place for place, outcome in enumerate(distinct)}
    arrays = {
        "filter of each draw": np.array([places.get(id(outcome), -1) for outcome in outcomes]),
        "log-likelihoods": np.array([outcome.by_row for outcome in distinct]),
    }
    arguments = np.array([outcome.arguments for outcome in distinct])
    arrays |= {f"predicted/{s.column}": arguments[..., s.arguments] for s in problem.observations.series}
    return arrays | _packed_ends(problem, [outcome.ends for outcome in distinct if outcome.ends])


def _unpacked_filters(problem: Problem, arrays: Arrays) -> list[Outcome]:
    seen = problem.observations
    arguments = np.concatenate([arrays[f"predicted/{series.column}"] for series in seen.series], axis=-1)
    _require(arguments.shape[2:] == (len(problem.plan.times), len(seen.arguments)))
    ends = _unpacked_ends(problem, arrays, arguments.shape[:2])
    distinct = [Outcome(*each) for each in zip(arrays["log-likelihoods"], arguments, ends, strict=True)]
    return [distinct[place] if place >= 0 else impossible() for place in arrays["filter of each draw"]]


def _saved_names(problem: Problem) -> dict[str, str]:
    """The file's name for each of `carried_blocks`, but for those that the observations add to the model."""
    layout, added = problem.program.layout, problem.observations.settings
    names = [*(f"final/{name}" for name in layout.state), *(f"drawn/{name}" for name in layout.drawn)]
    pairs = zip(carried_blocks(problem.program), names, strict=True)
    return {name: saved for name, saved in pairs if saved.partition("/")[2] not in added}


def _packed_ends(problem: Problem, ends: Sequence[States]) -> Arrays:
    names, opened = _saved_names(problem), list(ends[0].opened)
    return {
        **{saved: np.array([end.values[name] for end in ends]) for name, saved in names.items()},
        "clock counts": np.array([np.diff(end.clocks.starts) for end in ends]),
        "clock records": saved_lines(np.vstack([end.clocks.records for end in ends])),
        "window times": np.array(opened, float),
        "window counts": np.array([[end.opened[time] for time in opened] for end in ends]),
    }


def _unpacked_ends(problem: Problem, arrays: Arrays, shape: tuple[int, ...]) -> list[States]:
    """`shape` is (filter, particle). The kernels trust these sizes, so they are checked."""
    blocks, counts = carried_blocks(problem.program), arrays["clock counts"]
    values = {name: arrays[saved] for name, saved in _saved_names(problem).items()}
    clocks = Clocks(records_of(arrays["clock records"]), np.append(0, np.cumsum(counts)))
    _require(all(array.shape == (*shape, len(blocks[name].rows)) for name, array in values.items()))
    _require(counts.shape == shape and counts.min() >= 0)
    _require(clocks.records.shape == (counts.sum(), record_size(problem.program)))
    particles, times = np.arange(counts.size).reshape(shape), arrays["window times"].tolist()
    return [
        States(
            {name: array[k] for name, array in values.items()},
            clocks.take(own),
            opened=dict(zip(times, arrays["window counts"][k], strict=True)),
        )
        for k, own in enumerate(particles)
    ]
