"""What the chain-binomial engine keeps, beyond the shared Machine."""

from stochepi.kernels.machine import Amounts, Emitted, Floats, Ints, Machine, Rows, Size, Table


class BinomialMachine(Machine):
    source_count: Size
    source_rows: Rows
    exit_starts: Table
    exit_channels: Table
    exit_needs: Amounts
    exit_joint: Table  # 1 if the channel has several sources
    joint_count: Size
    joint_channels: Table
    sourceless_count: Size
    sourceless_channels: Table
    chances: Floats
    scarcest: Floats
    draws: Floats  # four rows of scratch: for a binomial draw, its trials, chance, result and uniform number
    retries: Ints
    step_words: Ints  # of paired runs: what the step's random numbers are hashed from
    remaining: Floats  # by cell: those whom the step has not yet moved
    limit: Floats  # nothing needs attention before this time
    step_end: Floats
    step_length: Floats
    emitted_evaluate: Emitted
    emitted__refill: Emitted
    emitted__end: Emitted

    # See `lockstep`.
    common_count: Size
    common_rows: Rows  # of the time alone, and read by something that is not
    own_count: Size
    own_instructions: Table  # of the time and live parameters
    shares_schedule: Size  # all replicates have their scheduled events at the same times
    looks_between_events: Size  # a trigger, watch, total or wait needs the values before each event
    has_delays: Size
    arriving: Floats
