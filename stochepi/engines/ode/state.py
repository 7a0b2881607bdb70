"""What the ODE engine keeps, beyond the shared Machine."""

from stochepi.kernels.machine import Floats, FloatVariable, Int, IntVariable, Machine, Marks, Rows, Table


class OdeMachine(Machine):
    size: Int  # of the solution: its rows, then the blocks of `waits.transport`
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
    dry: Marks  # by cell: it is guarded and empty
    dry_work: Floats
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
    limit: Floats  # no time past this is evaluated, so that a step stays on its side of a jump
    counted_count: Int
    counted: Table  # the components whose growth in each output interval is kept, in `increments`
    increments: Floats

    # Waiting times: see `waits.transport`.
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
