"""The one argument of every kernel: a table of numbers and array addresses, read by field name.

A machine belongs to one thread, and holds `width` replicates, one to a column. Row numbers are stored
multiplied by `width`, so that `values[row + column]` is an element. The tables mirror `Program`.

Each engine adds its own fields in a subclass. That passes for a Machine, but not for another engine's, so a
kernel that names a field of another engine does not compile.
"""

from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from stochepi.compiler.routines import inlined
from stochepi.compiler.translation.records import Field

# What the model's structure decides. Emitted code has these as constants, so they stay as they are in a run.
Size = Annotated[int, Field(np.int64, is_known=True)]
Row = Annotated[int, Field(np.int64, is_known=True, holds_rows=True)]
Table = Annotated[Any, Field(np.int32, is_array=True, is_known=True)]  # narrow, to stay in the cache
Rows = Annotated[Any, Field(np.int32, is_array=True, is_known=True, holds_rows=True)]
Amounts = Annotated[Any, Field(np.float64, is_array=True, is_known=True)]
# Data. Kernels may write to these arrays, but only to the numbers that are variables.
Floats = Annotated[Any, Field(np.float64, is_array=True)]
Ints = Annotated[Any, Field(np.int64, is_array=True)]
Marks = Annotated[Any, Field(np.int32, is_array=True)]
Flags = Annotated[Any, Field(np.int8, is_array=True)]
GivenRows = Annotated[Any, Field(np.int32, is_array=True, holds_rows=True)]
Int = Annotated[int, Field(np.int64)]
Float = Annotated[float, Field(np.float64)]
IntVariable = Annotated[int, Field(np.int64, is_variable=True)]
FloatVariable = Annotated[float, Field(np.float64, is_variable=True)]
Emitted = IntVariable  # the address of a hot routine's code for this model, or 0

_LONGEST_KNOWN = 1 << 14  # no loop over a longer table unrolls


class Machine:
    width: Size
    inverse_width: Size  # 2^32 / width, rounded up
    plane: Size  # `values` has five planes: values, bounds over a window, and bounds for searches
    values: Floats
    stream_count: Size  # one for each column, and any for `pools`
    streams: Ints
    has_pools: Size
    pools: Floats
    pairs_left: IntVariable
    is_paired: Size  # channels have random numbers of their own: see `pairing`
    channel_keys: Ints
    pairs_steps: Size  # and so have waits, in each fixed step
    racing_steps: IntVariable  # that are left to `next_reaction`
    replicate_words: Ints

    # The program.
    cells: Size
    channel_count: Size
    rated_count: Size
    time_row: Row
    infected_row: Row
    infections_row: Row
    levels: Table
    code: Table
    term_rows: Rows
    term_weights: Floats
    setup_first: Size  # the segments are consecutive
    static_first: Size
    of_state_first: Size
    of_time_first: Size
    of_both_first: Size
    outputs_first: Size
    outputs_stop: Size
    rate_rows: Rows
    change_starts: Table
    change_rows: Rows
    change_amounts: Amounts
    effect_starts: Table  # the same changes, by cell
    effect_channels: Table
    effect_amounts: Amounts
    is_infected: Table
    whole: Size
    timed: Size  # anything but the outputs depends on the time
    timed_rates: Size
    timed_sinks: Size  # a trigger, an integrand or a watch does
    timed_totals: Size
    has_moving_jumps: Size  # something jumps at a time that depends on the state
    may_reseed: Size
    has_people: Size  # the engine follows each person, with their clocks
    open_count: Size
    open_rows: Rows  # that it may raise to these limits by ways that are no channel's: see `reseeding`
    open_limits: Floats

    total_count: Size
    total_rows: Rows
    slope_rows: Rows
    since_rows: Rows
    integrand_rows: Rows
    watch_count: Size
    watch_rows: Rows
    watched: Floats  # four rows for each watch: see `watches`

    event_count: Size
    trigger_rows: Rows
    every_rows: Rows
    delay_rows: Rows
    was_true_rows: Rows
    spent_rows: Rows
    event_code: Table
    at_starts: Table
    at_rows: Rows
    action_starts: Table
    action_kinds: Table
    action_origin_rows: Rows
    action_target_rows: Rows
    action_amount_rows: Rows
    event_marks: Ints  # scratch: firings due at this instant
    movable_count: Size
    movable_events: Table  # whose `at` or `every` can change during a run
    was_due: Ints
    departures: Floats  # scratch: see `actions`
    jump_count: Int  # -1 if the jumps must be searched for as the run goes
    jumps: Floats

    clock_count: Size
    clock_rows: Rows
    clock_of_cell: Table
    clock_families: Table
    wait_starts: Table
    wait_laws: Table
    wait_argument_rows: Rows
    branch_starts: Table
    branch_channels: Table
    branch_chance_rows: Rows
    carry_starts: Table  # by channel: who leaves, enters or moves between clocks
    carry_origins: Table
    carry_targets: Table
    carry_amounts: Amounts
    record_size: Size  # of a cohort: see `clocks`
    largest_heap_entry: Float  # more people than this enter as a cohort
    list_count: Size
    lists: Ints  # start, length and room of each column's lists in the arena
    arena: Floats
    arena_size: Int
    arena_used: IntVariable
    cohort_people: Floats
    due_people: Floats
    hazards: Floats
    hazard_memo: Floats
    deadline_tree: Floats
    deadline_leaves: Size  # 0 in engines that need no earliest deadline

    # The job.
    key: Ints
    leg: Int
    first_replicate: Int
    replicate_period: Int  # replicate numbers repeat after this many, for common random numbers
    replicate_count: Int
    batch: Int
    shared: Ints  # between threads: see `replicates`
    begin: Float
    until: Float
    dt: Float
    stop_at: Float  # new infections that decide a run; 0 to run on
    time_count: Int
    times: Floats  # with an infinity after the last
    input_count: Size
    input_rows: Rows
    inputs: Floats
    carried_count: Int
    carried_rows: GivenRows
    carried: Floats
    carried_clock_starts: Ints
    carried_clocks: Floats
    is_rescheduled: Int  # new parameters may have put events at the time that the runs go on from
    events_done: Flags
    draw_keys: Ints  # of the random starting values, in the order of their instructions
    drawn_count: Size
    drawn_rows: Rows

    # The results.
    count_count: Size
    count_rows: Rows
    counts: Ints
    real_count: Size
    real_rows: Rows
    reals: Floats
    kept_count: Size
    kept_rows: Rows
    final: Floats
    extremes: Floats
    revivable: Ints
    final_clocks: Floats
    final_clock_room: Int  # -1 to keep none
    final_clock_spans: Ints

    # For each column.
    position: Ints  # of its replicate in the job
    active: Floats
    next_output: Ints
    next_timed: Floats
    next_jump: Floats
    next_stop: Floats
    stalls: Ints
    reversible_end: Floats  # the extinction that was last found to be reversible
    first_population: Floats
    fired: Floats  # a row for each channel

    # How it went.
    now: FloatVariable  # in a machine of one column
    claimed: IntVariable
    claimed_stop: IntVariable
    finished: IntVariable
    status: IntVariable
    failed_item: IntVariable
    failed_column: IntVariable
    failed_value: FloatVariable

    table: np.ndarray
    address: int

    def __init__(self, *, like: "Machine | None" = None) -> None:
        """An empty table, or one that starts out with another's numbers and arrays."""
        table = np.zeros(len(self.fields()) + 16, np.int64)[8:-8]  # so that threads share no cache line
        if like is not None:
            table[: len(like.table)] = like.table
            vars(self).update(vars(like))
        views = {np.int64: table, np.float64: table.view(np.float64)}
        vars(self).update(table=table, views=views, address=table.ctypes.data, slots=self.fields())

    @classmethod
    @cache
    def fields(cls) -> dict[str, Field]:
        """An engine's own follow the shared ones."""
        hints = (item for base in cls.__mro__[-2::-1] for item in base.__annotations__.items())
        fields = [(name, hint.__metadata__[0]) for name, hint in hints if hasattr(hint, "__metadata__")]
        return {name: field._replace(slot=slot) for slot, (name, field) in enumerate(fields)}

    def known(self) -> dict[str, Any]:
        """What emitted code takes for constants."""
        numbers, arrays, known = self.table.tolist(), vars(self), {}
        for name, field in self.fields().items():
            if field.is_known and not field.is_array:
                known[name] = numbers[field.slot]
            elif field.is_known and name in arrays and arrays[name].size <= _LONGEST_KNOWN:
                known[name] = arrays[name].ravel()
        return known

    if not TYPE_CHECKING:  # or mypy would let any name pass for a field

        def __setattr__(self, name: str, value: Any) -> None:
            field = self.slots[name]
            if field.holds_rows:
                value = value * self.width
            if field.is_array:
                vars(self)[name] = np.ascontiguousarray(value, field.dtype)
                self.table[field.slot] = vars(self)[name].ctypes.data
            else:
                self.views[field.dtype][field.slot] = value

        def __getattr__(self, name: str) -> Any:
            field = vars(self).get("slots", {}).get(name)
            if field is None or field.is_array:
                raise AttributeError(name)
            return self.views[field.dtype][field.slot].item()


@inlined
def row_number(m: Machine, row: int) -> int:
    """A row's number, from its offset in `values`."""
    return (row * m.inverse_width) >> 32
