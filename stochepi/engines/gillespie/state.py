"""What the exact engine keeps, beyond the shared Machine."""

from stochepi.kernels.machine import (
    Emitted,
    Flags,
    Floats,
    FloatVariable,
    Ints,
    IntVariable,
    Machine,
    Marks,
    Size,
    Table,
)


class GillespieMachine(Machine):
    ceiling_rows: Table  # the rates' upper bounds over the window: see `thinning`
    window_end: Floats
    window_span: Floats
    rejections_left: Floats
    last_check: Floats  # two rows, the events and the time: see `check_runaway`

    # See `direct_method`.
    limit: Floats  # nothing needs attention before this time
    candidate: Floats
    target: Floats
    draws: Floats  # three rows of scratch
    emitted_turn_block: Emitted
    emitted_turn_column: Emitted

    # See `sparse_method`.
    timed_waits: Size
    refreshes_fully: Size  # so much changes between events that each needs a fresh look at everything
    alerted: IntVariable
    emitted_walk: Emitted

    # See `next_reaction`.
    distances: Floats
    turns: Floats  # that each channel has had

    # See `rate_tree`.
    rate_tree: Floats
    tree_height: Size
    first_leaf: Size
    last_family: Size  # its first node; rounding may overshoot into a part of the tree that is not there
    picks_in_batches: Size
    batch_length: IntVariable
    batch_used: IntVariable
    batch_fired: IntVariable
    batch_total: FloatVariable
    picks: Ints
    depths: Floats
    change_count: IntVariable
    changed_nodes: Ints
    changed_rates: Floats
    excess_so_far: Floats
    excess: FloatVariable

    # See `scripts`.
    family_count: Size  # 0 if there are no scripts
    families: Table
    script_starts: Table
    script_steps: Table
    operand_bases: Table
    operand_strides: Table
    operand_places: Table  # in the channel's list, or -1
    listed_starts: Table
    listed_operands: Table

    # See `bands`.
    hub_count: Size
    hub_rows: Table
    hub_of_row: Table
    loose_count: Size
    loose_instructions: Table
    bands: Floats
    band_prices: Floats
    widest_band: FloatVariable  # below 0 at the start of a replicate
    rejections: IntVariable
    acceptances: IntVariable

    # See `dependency_graph`.
    reader_starts: Table  # by row: the instructions and sinks that read it
    readers: Table
    producers: Table
    need_starts: Table  # by instruction: those that it reads which are known by their bounds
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
