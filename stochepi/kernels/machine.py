"""The one argument of every kernel: a table of numbers and array addresses, read by field name.

Passing one pointer costs nothing, whereas Numba copies and reference-counts each array that it passes.
A machine belongs to one thread, and holds `width` replicates, one to a column. Row numbers are stored
multiplied by `width`, so that `values[row + column]` is an element. The tables mirror `Program`.
"""

from typing import Annotated, Any, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, lower_setattr_generic, models, register_model

Floats = Annotated[Any, "array", np.float64]
Ints = Annotated[Any, "array", np.int64]
Table = Annotated[Any, "array", np.int32]  # narrow, so that a large model's tables stay in cache
Flags = Annotated[Any, "array", np.int8]
Rows = Annotated[Any, "rows", np.int32]
Int = Annotated[int, "fixed", np.int64]
Row = Annotated[int, "row", np.int64]
Float = Annotated[float, "fixed", np.float64]
IntVariable = Annotated[int, "variable", np.int64]
FloatVariable = Annotated[float, "variable", np.float64]


class Machine:
    width: Int
    inverse_width: Int  # 2^32 / width, rounded up
    plane: Int  # `values` has five planes: values, bounds over a window, and bounds for searches
    values: Floats
    streams: Ints

    # The program.
    cells: Int
    channel_count: Int
    rated_count: Int
    time_row: Row
    infected_row: Row
    infections_row: Row
    levels: Table
    code: Table
    term_rows: Rows
    term_weights: Floats
    setup_first: Int  # the segments are consecutive
    static_first: Int
    of_state_first: Int
    of_time_first: Int
    of_both_first: Int
    outputs_first: Int
    outputs_stop: Int
    rate_rows: Rows
    ceiling_rows: Rows  # the rates' upper bounds over the window
    change_starts: Table
    change_rows: Rows
    change_amounts: Floats
    effect_starts: Table  # the same changes, by cell
    effect_channels: Table
    effect_labels: Floats  # the channels again, to be compared with lanes
    effect_amounts: Floats
    is_infected: Table
    whole: Int
    timed: Int  # anything but the outputs depends on the time
    timed_rates: Int
    timed_sinks: Int  # a trigger, an integrand or a watch does
    timed_totals: IntVariable
    timed_waits: Int
    roaming: Int  # something jumps at a time that depends on the state
    restless: Int  # so much changes between events that each needs a fresh look at everything
    may_reseed: Int

    total_count: Int
    total_rows: Rows
    slope_rows: Rows
    since_rows: Rows
    integrand_rows: Rows
    watch_count: Int
    watch_rows: Rows
    watched: Floats  # four rows for each watch: see `watching`

    event_count: Int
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
    movable_count: Int
    movable_events: Table  # whose `at` or `every` can change during a run
    was_due: Ints
    departures: Floats  # scratch: see `actions`
    logs_moves: Int
    jump_count: Int  # -1 if the jumps must be searched for as the run goes
    jumps: Floats

    clock_count: Int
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
    carry_amounts: Floats
    record_size: Int  # of a cohort: see `clocks`
    largest_heap_entry: Float  # more people than this enter as a cohort
    list_count: Int
    lists: Ints  # start, length and room of each column's lists in the arena
    arena: Floats
    arena_size: Int
    arena_used: IntVariable
    cohort_people: Floats
    due_people: Floats
    hazards: Floats
    hazard_memo: Floats
    deadline_tree: Floats
    deadline_leaves: Int  # 0 in engines that need no earliest deadline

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
    input_count: Int
    input_rows: Rows
    inputs: Floats
    carried_count: Int
    carried_rows: Rows
    carried: Floats
    carried_clock_starts: Ints
    carried_clocks: Floats
    is_rescheduled: Int  # new parameters may have put events at the time that the runs go on from
    events_done: Flags
    draw_keys: Ints  # of the random starting values, in the order of their instructions
    drawn_count: Int
    drawn_rows: Rows

    # The results.
    count_count: Int
    count_rows: Rows
    counts: Ints
    real_count: Int
    real_rows: Rows
    reals: Floats
    kept_count: Int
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
    judged: Floats  # the extinction that was last found to be reversible
    pace: Floats  # three rows: see `check_pace`
    window_end: Floats
    window_span: Floats
    patience: Floats
    limit: Floats  # nothing needs attention before this time
    candidate: Floats
    target: Floats
    fired: Floats  # a row for each channel

    # The binomial engine.
    source_count: Int
    source_rows: Rows
    exit_starts: Table
    exit_channels: Table
    exit_needs: Floats
    exit_joint: Table  # 1 if the channel has several sources
    joint_count: Int
    joint_channels: Table
    sourceless_count: Int
    sourceless_channels: Table
    chances: Floats
    scarcest: Floats
    draws: Floats  # three rows of scratch: for a binomial draw, its trials, chance and result
    retries: Ints

    # The sparse path.
    reader_starts: Table  # by row: the instructions and sinks that read it
    readers: Table
    producers: Table
    need_starts: Table  # by instruction: the timed instructions that it reads
    needs: Table
    stamps: Ints
    stamp: IntVariable
    queued: Flags
    queue: Table
    queue_mask: Int
    queue_head: IntVariable
    queue_tail: IntVariable
    sinks: Table
    sink_count: IntVariable
    rate_tree: Floats
    first_leaf: Int
    now: FloatVariable
    alerted: IntVariable
    ripened: FloatVariable

    # The hybrid engine.
    in_leap: IntVariable
    leap: FloatVariable
    leap_cost: Float  # in exact steps
    inner_cost: Float  # of an exact step inside a leap
    inner_steps: IntVariable
    exact_steps: IntVariable  # in the last batch; 0 once leaps have paid
    lent_columns: Int  # of the machine that takes the exact steps
    lent: Ints  # for each: the size of its batch, and the turn at which that ends
    shifted_count: Int  # the rows that stand at their mid-stage values: cells, and perhaps channels
    leaping: Table
    leap_rates: Floats  # several for each channel: see `sparse`
    tilts: Floats  # of each channel, then of each total
    noted_totals: Floats  # at each output time, then at the horizon
    noted_watches: Floats
    cell_work: Floats
    saved: Floats
    log_channels: Table
    log_times: Floats
    log_room: Int
    log_length: IntVariable
    gain_starts: Table  # by watch: what each channel's firing adds to it, if it is a sum of counts
    gain_channels: Table
    gain_amounts: Floats
    gain_keys: Ints
    watch_work: Floats
    # See `thresholds`.
    feeding_count: Int
    feeding: Table  # the instructions up to the sharp ones
    following_count: Int
    following: Table  # and from those on
    sharpness: Flags  # by instruction
    operand_starts: Table
    operand_rows: Table
    estimated: Flags  # by row
    wanted: Flags
    affected_count: Int
    affected_rows: Table
    affected_items: Table
    affected_kinds: Table

    # The ODE engine: see `derivative`, `tracing` and `integrating`.
    size: Int  # of the solution: its rows, then the blocks of `delays`
    solved_count: Int
    solved_rows: Rows  # cells, channels and totals
    total_integrand_rows: Rows
    solution: Floats
    trial: Floats
    slopes: Floats  # one for each stage of a step
    nodes: Floats  # the solution at five even times of the last step
    floors: Floats  # absolute tolerances
    tableau: Floats
    flows: Floats  # by channel
    rate_slack: Floats  # how far below 0 rounding may take each rate
    guard_count: Int
    guard_cells: Table  # the sources of rates that do not vanish with them
    dry: Table  # by cell: it is guarded and empty
    switch_count: Int
    switches: Table  # the instructions that jump with the state
    sides: Floats
    samples: Floats
    wave_count: Int
    waves: Table  # the sines and cosines of the time
    step: FloatVariable
    steps_taken: IntVariable
    check_times: Floats
    check_states: Floats
    next_check: IntVariable

    # Waiting times in the ODE engine: see `delays`.
    block_count: Int
    blocks: Floats
    edges: Floats
    quadrature: Floats
    profile_starts: Table
    profiles: Floats
    clock_work: Floats
    argument_ranges: Floats
    move_starts: Table  # by clock: the carries that take people off it
    move_carries: Table
    carry_channels: Table

    # How it went.
    claimed: IntVariable
    claimed_stop: IntVariable
    finished: IntVariable
    status: IntVariable
    failed_item: IntVariable
    failed_column: IntVariable
    failed_value: FloatVariable

    def __init__(self) -> None:
        table = np.zeros(len(_FIELDS) + 16, np.int64)[8:-8]  # a margin, so that threads share no cache line
        views = {np.int64: table, np.float64: table.view(np.float64)}
        vars(self).update(table=table, views=views, address=table.ctypes.data)

    def copy(self) -> "Machine":
        """Another table, pointing at the same arrays."""
        twin = Machine()
        twin.table[:] = self.table
        vars(twin).update({name: array for name, array in vars(self).items() if name in _FIELDS})
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind, dtype = _FIELDS[name]
        if kind in ("row", "rows"):
            value = value * self.width
        if kind in ("array", "rows"):
            vars(self)[name] = np.ascontiguousarray(value, dtype)
            self.table[slot] = vars(self)[name].ctypes.data
        else:
            self.views[dtype][slot] = value

    def __getattr__(self, name: str) -> Any:
        if name not in _FIELDS or _FIELDS[name][1] in ("array", "rows"):
            raise AttributeError(name)
        slot, _, dtype = _FIELDS[name]
        return self.views[dtype][slot].item()


_FIELDS: dict[str, Any] = {
    name: (slot, *hint.__metadata__)
    for slot, (name, hint) in enumerate(get_type_hints(Machine, include_extras=True).items())
}
_NUMBA_TYPES = {np.float64: types.float64, np.int64: types.int64, np.int32: types.int32, np.int8: types.int8}


class MachineType(types.Type):
    def __init__(self) -> None:
        super().__init__("Machine")


@register_model(MachineType)
class _MachineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, machine: MachineType) -> None:
        super().__init__(manager, machine, ir.IntType(64).as_pointer())


def _field_type(name: str) -> Any:
    _, kind, dtype = _FIELDS[name]
    return types.CPointer(_NUMBA_TYPES[dtype]) if kind in ("array", "rows") else _NUMBA_TYPES[dtype]


@infer_getattr
class _Fields(AttributeTemplate):
    key = MachineType

    def generic_resolve(self, machine: MachineType, name: str) -> Any:
        return _field_type(name) if name in _FIELDS else None


def _address(context: Any, builder: Any, table: Any, name: str) -> Any:
    slot = builder.gep(table, [ir.IntType(64)(_FIELDS[name][0])])
    return builder.bitcast(slot, context.get_value_type(_field_type(name)).as_pointer())


@lower_getattr_generic(MachineType)
def _get(context: Any, builder: Any, machine: MachineType, table: Any, name: str) -> Any:
    value = builder.load(_address(context, builder, table, name))
    if _FIELDS[name][1] != "variable":
        # Lets LLVM keep the field in a register across stores.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(MachineType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    assert _FIELDS[name][1] == "variable"
    value = context.cast(builder, values[1], signature.args[1], _field_type(name))
    builder.store(value, _address(context, builder, values[0], name))
