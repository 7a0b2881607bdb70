"""What the exact engine keeps, beyond the shared Machine."""

from stochepi.kernels.machine import (
    Emitted,
    Flags,
    Floats,
    Int,
    Ints,
    IntVariable,
    Machine,
    Marks,
    Rows,
    Size,
    Table,
)


class GillespieMachine(Machine):
    ceiling_rows: Rows  # the rates' upper bounds over the window: see `thinning`
    window_end: Floats
    window_span: Floats
    rejections_left: Floats
    last_check: Floats  # two rows, the events and the time: see `check_runaway`

    # See `direct_method`.
    limit: Floats  # nothing needs attention before this time
    candidate: Floats
    target: Floats
    draws: Floats  # three rows of scratch
    ahead: Int  # see `speculation`; not known, or the loops over it would unroll
    emitted_turn_block: Emitted
    emitted_turn_column: Emitted

    # See `dependency_graph`.
    timed_waits: Size
    refreshes_fully: Size  # so much changes between events that each needs a fresh look at everything
    reader_starts: Table  # by row: the instructions and sinks that read it
    readers: Table
    producers: Table
    need_starts: Table  # by instruction: the timed instructions that it reads
    needs: Table
    stamps: Ints
    stamp: IntVariable
    queued: Flags
    queue: Marks
    queue_mask: Size
    queue_head: IntVariable
    queue_tail: IntVariable
    sinks: Marks
    sink_count: IntVariable
    rate_tree: Floats
    first_leaf: Size
    alerted: IntVariable
