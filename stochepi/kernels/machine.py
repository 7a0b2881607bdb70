"""The one argument of every kernel: a table of numbers and array addresses, read by field name.

Passing one pointer costs nothing, whereas Numba copies and reference-counts each array that it passes.
A machine belongs to one thread, and holds `width` replicates, one to a column. Row numbers are stored
multiplied by `width`, so that `values[row + column]` is an element. The tables mirror `Program`.

Each engine adds its own fields in a subclass. That passes for a Machine, but not for another engine's, so a
kernel that names a field of another engine does not compile.
"""

from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_cast, lower_getattr_generic, lower_setattr_generic, models, register_model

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
    change_starts: Table
    change_rows: Rows
    change_amounts: Floats
    effect_starts: Table  # the same changes, by cell
    effect_channels: Table
    effect_amounts: Floats
    is_infected: Table
    whole: Int
    timed: Int  # anything but the outputs depends on the time
    timed_rates: Int
    timed_sinks: Int  # a trigger, an integrand or a watch does
    timed_totals: IntVariable
    has_moving_jumps: Int  # something jumps at a time that depends on the state
    may_reseed: Int

    total_count: Int
    total_rows: Rows
    slope_rows: Rows
    since_rows: Rows
    integrand_rows: Rows
    watch_count: Int
    watch_rows: Rows
    watched: Floats  # four rows for each watch: see `watches`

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
        owner: type = type(self)
        table = np.zeros(len(fields_of(owner)) + 16, np.int64)[8:-8]  # so that threads share no cache line
        if like is not None:
            table[: len(like.table)] = like.table
            vars(self).update(vars(like))
        views = {np.int64: table, np.float64: table.view(np.float64)}
        vars(self).update(table=table, views=views, address=table.ctypes.data, slots=fields_of(owner))

    if not TYPE_CHECKING:  # or mypy would let any name pass for a field

        def __setattr__(self, name: str, value: Any) -> None:
            slot, kind, dtype = self.slots[name]
            if kind in ("row", "rows"):
                value = value * self.width
            if kind in ("array", "rows"):
                vars(self)[name] = np.ascontiguousarray(value, dtype)
                self.table[slot] = vars(self)[name].ctypes.data
            else:
                self.views[dtype][slot] = value

        def __getattr__(self, name: str) -> Any:
            slot, kind, dtype = vars(self).get("slots", {}).get(name, (0, "array", None))
            if kind in ("array", "rows"):
                raise AttributeError(name)
            return self.views[dtype][slot].item()


@cache
def fields_of(owner: type) -> dict[str, Any]:
    """The slot, kind and type of each. An engine's own follow the shared ones."""
    hints = get_type_hints(owner, include_extras=True)
    fields = {name: hint.__metadata__ for name, hint in hints.items() if hasattr(hint, "__metadata__")}
    return {name: (slot, *fields[name]) for slot, name in enumerate(fields)}


_NUMBA_TYPES = {np.float64: types.float64, np.int64: types.int64, np.int32: types.int32, np.int8: types.int8}


class MachineType(types.Type):
    def __init__(self, owner: type) -> None:
        self.owner = owner
        super().__init__(owner.__name__)

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if issubclass(self.owner, getattr(other, "owner", ())) else None


lower_cast(MachineType, MachineType)(lambda context, builder, source, target, table: table)


@register_model(MachineType)
class _MachineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, machine: MachineType) -> None:
        super().__init__(manager, machine, ir.IntType(64).as_pointer())


def _field_type(machine: MachineType, name: str) -> Any:
    _, kind, dtype = fields_of(machine.owner)[name]
    return types.CPointer(_NUMBA_TYPES[dtype]) if kind in ("array", "rows") else _NUMBA_TYPES[dtype]


@infer_getattr
class _Fields(AttributeTemplate):
    key = MachineType

    def generic_resolve(self, machine: MachineType, name: str) -> Any:
        return _field_type(machine, name) if name in fields_of(machine.owner) else None


def _address(context: Any, builder: Any, machine: MachineType, table: Any, name: str) -> Any:
    slot = builder.gep(table, [ir.IntType(64)(fields_of(machine.owner)[name][0])])
    return builder.bitcast(slot, context.get_value_type(_field_type(machine, name)).as_pointer())


@lower_getattr_generic(MachineType)
def _get(context: Any, builder: Any, machine: MachineType, table: Any, name: str) -> Any:
    value = builder.load(_address(context, builder, machine, table, name))
    if fields_of(machine.owner)[name][1] != "variable":
        # Lets LLVM keep the field in a register across stores.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(MachineType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    machine, given = signature.args
    assert fields_of(machine.owner)[name][1] == "variable"
    value = context.cast(builder, values[1], given, _field_type(machine, name))
    builder.store(value, _address(context, builder, machine, values[0], name))
