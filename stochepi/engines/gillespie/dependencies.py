"""What depends on what in a Program, as the sparse method needs to know it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochepi.engines.gillespie.bands import HUB, LOOSE
from stochepi.program import operations as op
from stochepi.program.program import Program, grouped, joined, rows_of, spans
from stochepi.program.structure import change_channels, reads, spread

Shifts = tuple[np.ndarray, np.ndarray, np.ndarray]

FEW_CHANNELS = 24  # which need no bands, and get a script each
_HUB_READERS, _SUM_COST = 8, 4  # a sum of terms counts as so many readers
_READER_PRICE = 0.15  # of bounding one again, in the waste of `bands`; the quickest of those tried
_MOST_LINEAR_READERS, _LARGEST_WEIGHT = 6, 1024


@dataclass(frozen=True)
class Links:
    """From some items to others, for following many at once."""

    starts: np.ndarray
    order: np.ndarray

    @staticmethod
    def of(origins: np.ndarray, count: int) -> "Links":
        order, starts = grouped(origins, count)
        return Links(starts, order)

    def lengths(self, items: np.ndarray) -> np.ndarray:
        return self.starts[items + 1] - self.starts[items]

    def follow(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each link from the items: the position of its item, and its own number."""
        lengths = self.lengths(items)
        return np.repeat(np.arange(len(items)), lengths), self.order[spans(self.starts[items], lengths)]


class Dependencies:
    """Masks are of rows. `readers`, `operands` and `results` tell each reading by the running code."""

    def __init__(self, program: Program, *, has_bands: bool) -> None:
        self.program, self._size = program, len(program.levels)
        self.readers, self.operands = reads(program, program.of_state.first, program.of_both.stop)
        self.results = program.code[self.readers, 1]
        triggers = program.events.trigger_rows
        followed = [rows_of(program.layout.watches), program.totals.integrand_rows, triggers[triggers >= 0]]
        self.sink_rows = joined([program.channels.rate_rows, *followed])
        waits = program.waits
        also_read = [waits.wait_argument_rows, waits.branch_chance_rows, np.array([program.infections_row])]
        self._has_bands = has_bands and program.channel_count > FEW_CHANNELS
        self._exact_rows = joined([*followed, *also_read])

    def _mask(self, rows: np.ndarray) -> np.ndarray:
        mask = np.zeros(self._size, bool)
        mask[rows[rows >= 0]] = True
        return mask

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms of the instructions that only add and subtract: results, operands and weights."""
        program = self.program
        code = program.code[slice(*program.of_state)]
        sums, pairs = code[code[:, 0] == op.DOT], code[np.isin(code[:, 0], (op.ADD, op.SUBTRACT))]
        terms = spans(sums[:, 3], sums[:, 4] - sums[:, 3])
        results = joined([np.repeat(sums[:, 1], sums[:, 4] - sums[:, 3]), pairs[:, 1], pairs[:, 1]])
        signs = np.where(pairs[:, 0] == op.ADD, 1.0, -1.0)
        weights = joined([program.term_weights[terms], np.ones(len(pairs)), signs], float)
        return results, joined([program.term_rows[terms], pairs[:, 2], pairs[:, 3]]), weights

    @cached_property
    def is_linear(self) -> np.ndarray:
        """Sums of counts with whole weights. A firing changes each by a whole amount, so without rounding."""
        program, (results, operands, weights) = self.program, self._sums
        is_whole = (program.levels == 0) & (program.template == np.rint(program.template))
        is_whole[: program.time_row] = True
        is_sum = self._mask(results)
        is_sum[results[(weights != np.rint(weights)) | (np.abs(weights) > _LARGEST_WEIGHT)]] = False
        is_popular = np.bincount(operands[is_sum[results]], minlength=self._size) > _MOST_LINEAR_READERS
        is_sum[results[is_popular[operands] & (program.levels[operands] != 0)]] = False
        return is_sum & ~spread(~(is_sum | is_whole), operands, results)

    @cached_property
    def shifts(self) -> Shifts:
        """Channels, and the counts and linear rows that they change, with the amounts."""
        program, (results, operands, weights) = self.program, self._sums
        own, kept = np.arange(program.channel_count), self.is_linear[results]
        results, weights, links = results[kept], weights[kept], Links.of(operands[kept], self._size)
        rows = joined([program.cells + own, program.channels.change_rows])
        amounts = np.append(np.ones(len(own)), program.channels.change_amounts)
        found = [(joined([own, change_channels(program)]), rows, amounts)]
        while len(found[-1][0]):
            channels, rows, amounts = found[-1]
            items, terms = links.follow(rows)
            found.append(self._net(channels[items], results[terms], amounts[items] * weights[terms]))
        channels, rows, amounts = (np.concatenate(column) for column in zip(*found, strict=True))
        is_read = self._mask(
            joined([self.operands[~self.is_linear[self.results]], self.sink_rows, self._exact_rows])
        )
        kept = (rows < program.time_row) | is_read[rows]
        return self._net(channels[kept], rows[kept], amounts[kept])

    def _net(self, channels: np.ndarray, rows: np.ndarray, amounts: np.ndarray) -> Shifts:
        keys, inverse = np.unique(channels * self._size + rows, return_inverse=True)
        net = np.bincount(inverse, amounts, len(keys))
        return keys[net != 0] // self._size, keys[net != 0] % self._size, net[net != 0]

    @cached_property
    def _nonlinear(self) -> tuple[np.ndarray, np.ndarray]:
        kept = ~self.is_linear[self.results]
        return self.operands[kept], self.results[kept]

    @cached_property
    def feeds_rates(self) -> np.ndarray:
        return spread(self._mask(self.program.channels.rate_rows), *self._nonlinear[::-1])

    @cached_property
    def is_needed(self) -> np.ndarray:
        """Something other than a rate depends on it, so it needs its value, whether or not it has bounds."""
        return spread(self._mask(self._exact_rows), *self._nonlinear[::-1])

    @cached_property
    def reader_costs(self) -> np.ndarray:
        """Only what leads to rates counts, so that no replicate depends on the peaks that are asked for."""
        counted = self.feeds_rates[self.results] & ~self.is_linear[self.results]
        costs = np.where(self.program.code[self.readers[counted], 0] == op.DOT, _SUM_COST, 1)
        operands = joined([self.operands[counted], self.program.channels.rate_rows])
        return np.bincount(operands, np.append(costs, np.ones(len(operands) - len(costs))), self._size)

    @cached_property
    def levels(self) -> np.ndarray:
        """With the marks of `bands`."""
        levels = self.program.levels.astype(np.int32)
        if not self._has_bands:
            return levels
        operands, results = self._nonlinear
        is_hub = spread(self._mask(self.shifts[1]), operands, results) & (self.reader_costs >= _HUB_READERS)
        is_loose = spread(self._mask(results[is_hub[operands]]), operands, results) & self.feeds_rates
        return levels | HUB * is_hub | LOOSE * is_loose

    def tables(self) -> dict[str, np.ndarray | int]:
        """For `dependency_graph` and `bands`. Sinks are numbered on from the last instruction that runs."""
        program, levels, stop = self.program, self.levels, self.program.of_both.stop
        running = np.arange(program.of_state.first, stop)
        is_bounded = (levels[program.code[running, 1]] & (op.TIME | LOOSE)) != 0
        producers = np.full(self._size, -1)
        producers[program.code[running[is_bounded], 1]] = running[is_bounded]
        needed = producers[self.operands] >= 0
        by_reader, need_starts = grouped(self.readers[needed], stop)
        readers = np.append(self.readers, stop + np.arange(len(self.sink_rows)))
        rows = np.append(self.operands, self.sink_rows)
        wakes = (levels[rows] & op.STATE) != 0
        by_row, reader_starts = grouped(rows[wakes], self._size)
        hubs = np.flatnonzero(levels & HUB)
        loose = running[is_bounded & ((levels[program.code[running, 1]] & (LOOSE | HUB)) != 0)]
        tables = {
            "levels": levels,
            "reader_starts": reader_starts,
            "readers": readers[wakes][by_row],
            "producers": producers,
            "need_starts": need_starts,
            "needs": producers[self.operands[needed]][by_reader],
            "hub_rows": hubs,
            "hub_of_row": np.cumsum((levels & HUB) != 0) - 1 if len(hubs) else hubs,
            "loose_instructions": loose,
        }
        prices = self.reader_costs[hubs] * _READER_PRICE if len(hubs) else np.zeros(0)
        counts = {"hub_count": len(hubs), "loose_count": len(loose), "band_prices": prices}
        return {name: table.astype(np.int32) for name, table in tables.items()} | counts
