"""What the hybrid engine keeps, beyond all that the exact one does."""

from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.machine import Flags, Float, Floats, FloatVariable, Int, Ints, IntVariable, Marks, Table


class HybridMachine(GillespieMachine):
    leap: FloatVariable
    leap_cost: Float  # in exact steps
    inner_cost: Float  # of an exact step inside a leap
    inner_steps: IntVariable
    exact_steps: IntVariable  # in the last batch; 0 once leaps have paid
    lent_columns: Int  # of the machine that takes the exact steps
    lent: Ints  # for each: the size of its batch, and the turn at which that ends
    shifted_count: Int  # the rows that stand at their mid-stage values: cells, and perhaps channels
    leaping: Marks
    leap_rates: Floats  # several for each channel: see `scratch`
    tilts: Floats  # of each channel, then of each total
    noted_totals: Floats  # at each output time, then at the horizon
    noted_watches: Floats
    cell_work: Floats
    saved: Floats
    log_channels: Marks
    log_times: Floats
    log_room: Int
    log_length: IntVariable
    gain_starts: Table  # by watch: what each channel's firing adds to it, if it is a sum of counts
    gain_channels: Table
    gain_amounts: Floats
    gain_keys: Ints
    watch_work: Floats
    # See `paired_leaps`.
    blocks: Floats  # for each lent column
    spells: Floats
    lent_column: IntVariable  # whose replicate is here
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
