"""What the ODE engine keeps, beyond the shared Machine."""

from stochepi.kernels.machine import (
    Amounts,
    Emitted,
    Floats,
    FloatVariable,
    Int,
    Ints,
    IntVariable,
    Machine,
    Marks,
    Rows,
    Size,
    Table,
)


class OdeMachine(Machine):
    size: IntVariable  # of the solution: its rows, then the blocks of `waits.transport`
    stride: Size  # the room for a solution, and for each slope and node; whole lanes. Only waits change it
    solved_count: Size
    solved_rows: Rows  # cells, channels and totals
    total_integrand_rows: Rows
    solution: Floats
    trial: Floats
    slopes: Floats  # one for each stage of a step
    nodes: Floats  # the solution at five even times of the last step
    floors: Floats  # absolute tolerances
    first_floors: Floats
    tableau: Amounts
    fixed_stages: Size  # 0 for adaptive steps
    flows: Floats  # by channel
    rate_slack: Floats  # how far below 0 rounding may take each rate
    guard_count: Size
    guard_cells: Table  # the sources of rates that do not vanish with them
    dry: Marks  # by cell: it is guarded and empty
    dry_work: Floats
    switch_count: Size
    switches: Table  # the instructions that jump with the state
    sides: Floats
    samples: Floats
    sampled_count: Size
    sampled: Table  # the components that watches, switches and guards depend on
    sampling_count: Size
    sampling: Table  # the instructions that they depend on
    wave_count: Size
    waves: Table  # the sines and cosines of the time
    step: FloatVariable
    check_times: Floats
    check_states: Floats
    next_check: IntVariable
    limit: FloatVariable  # no time past this is evaluated, so that a step stays on its side of a jump
    counted_count: Size
    counted: Table  # the components whose growth in each output interval is kept, in `increments`
    increments: Floats
    emitted_advance: Emitted
    emitted_advance_fixed: Emitted
    emitted_derive: Emitted

    # From stop to stop: see `stretches`.
    bend: FloatVariable
    close_bends: IntVariable
    steps_taken: IntVariable
    legs: IntVariable  # stretches that reached their end
    layouts: IntVariable  # how often the blocks have been rearranged
    counted_before: Floats
    kept_before: Floats
    peaks_before: Floats

    # From replicate to replicate: see `replicates`.
    distinct_count: Int
    distinct: Ints  # the positions to solve
    steps_in_all: IntVariable
    keeps_events: Int  # that are delayed beyond the end
    rising_count: Size
    rising: Table  # the columns of `reals` that count transitions
    kept_increments: Floats

    # Waiting times: see `waits.transport`.
    block_count: IntVariable
    block_room: Int
    blocks: Floats
    block_floor: FloatVariable
    family_firsts: Table  # by clock: the clocks of its compartment
    family_sizes: Table
    edges: Floats
    quadrature: Floats
    profile_starts: Marks
    profiles: Floats
    clock_work: Floats
    argument_ranges: Floats
    is_given: IntVariable  # the waits' arguments are in `given`, not in their rows
    given: Floats
    move_starts: Table  # by clock: the carries that take people off it
    move_carries: Table
    carry_channels: Table

    # See `waits.cohorts`.
    line_count: Size
    lines: Table
    wait_of_row: Table
    coarseness: FloatVariable
    echo_count: IntVariable
    echoes: Floats

    # See `waits.troughs`.
    troughs: Floats
    trough_depth: FloatVariable
    is_lost: IntVariable
