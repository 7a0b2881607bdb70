"""The hybrid method's main loop: leaps while they pay, and batches of exact steps between them.

A model that `gillespie` would run side by side takes its exact steps that way here too, in the columns of a
second machine. So where leaps never pay, the hybrid method costs about what the exact one does.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.direct_method import sit_out, turn_block, turn_column
from stochepi.engines.gillespie.next_reaction import is_racing
from stochepi.engines.gillespie.replicates import check_runaway, start_exact
from stochepi.engines.gillespie.sparse_method import ENDED, prepare_walk, walk
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.engines.hybrid.cohorts import next_sharp_end
from stochepi.engines.hybrid.paired_leaps import open_spell, start_pair
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.engines.hybrid.tau_leaping import end_waits, leap_on
from stochepi.engines.hybrid.tau_selection import TOLERANCE, cohort_scale
from stochepi.kernels.evaluation import refresh
from stochepi.kernels.random.pairing import note_replicate
from stochepi.kernels.random.streams import read_stream, write_stream
from stochepi.kernels.replicates import is_cancelled
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.waits.clocks import clear_clocks, heap_of, push
from stochepi.kernels.waits.waiting import SINGLY, release_due

_FIRST_BATCH, _LONGEST_BATCH = 8.0, 128.0  # of exact steps, in the cost of a leap
_RACING_BATCH = 32  # steps; so few that the first batch after them has its usual size
_NEVER = 1 << 62


@inlined
def _needs_exact_steps(m: HybridMachine) -> bool:
    """Leap on, and size the batch that follows: twice the last, unless leaps have paid since."""
    time = m.values[m.time_row]
    if not leap_on(m):
        return False
    if m.is_paired:
        open_spell(m, m.values[m.time_row] > time)
    if is_racing(m):
        m.exact_steps = _RACING_BATCH
        return not is_cancelled(m)
    longest = int(_LONGEST_BATCH * m.leap_cost)
    if m.exact_steps == longest:
        check_runaway(m, 0)
    else:
        m.last_check[0] = 0.0  # leapt events are no measure of what exact steps can do
    m.exact_steps = min(max(2 * m.exact_steps, int(_FIRST_BATCH * m.leap_cost)), longest)
    return not is_cancelled(m)


@inlined
def _starts(m: HybridMachine) -> bool:
    m.exact_steps = 0
    if is_cancelled(m) or not start_exact(m, 0):
        return False
    if m.is_paired:
        start_pair(m)
    return True


@routine
def _step_exactly(m: HybridMachine) -> int:
    """Cohorts first give up, as individuals, those whose waits end soon."""
    time, pause, in_cohorts = m.values[m.time_row], inf, 0.0
    for clock in range(m.clock_count):
        in_cohorts += m.cohort_people[clock]
    if in_cohorts:
        span = cohort_scale(m) * min(0.25, m.exact_steps / (TOLERANCE * in_cohorts))
        soon = max(time + min(span, max(1.0, time)), next_float(time, 1))
        for clock in range(m.clock_count):
            release_due(m, 0, clock, soon, SINGLY)
        pause = min(soon, next_sharp_end(m, 0))
    prepare_walk(m)
    if walk(m, m.exact_steps, pause) == ENDED:
        return 0
    if m.now == pause:
        end_waits(m)
    return 1


@routine
def run_with_sparse(m: HybridMachine) -> None:
    while _starts(m):
        while _needs_exact_steps(m) and _step_exactly(m):
            pass


@routine
def _hand_over(giver: GillespieMachine, here: int, taker: GillespieMachine, there: int) -> None:
    """Move a replicate, which has nobody waiting, to a column of another machine."""
    for k in range(giver.kept_count):
        taker.values[taker.kept_rows[k] + there] = giver.values[giver.kept_rows[k] + here]
    for total in range(giver.total_count):
        taker.values[taker.slope_rows[total] + there] = giver.values[giver.slope_rows[total] + here]
        taker.values[taker.since_rows[total] + there] = giver.values[giver.since_rows[total] + here]
    write_stream(taker, there, read_stream(giver, here))
    for k in range(4 * giver.watch_count):
        taker.watched[k * taker.width + there] = giver.watched[k * giver.width + here]
    for k in range(2):
        taker.last_check[k * taker.width + there] = giver.last_check[k * giver.width + here]
    taker.first_population[there] = giver.first_population[here]
    taker.position[there], taker.next_output[there] = giver.position[here], giver.next_output[here]
    taker.next_timed[there], taker.next_jump[there] = giver.next_timed[here], giver.next_jump[here]
    taker.next_stop[there], taker.reversible_end[there] = giver.next_stop[here], giver.reversible_end[here]
    taker.stalls[there], taker.window_span[there] = giver.stalls[here], giver.window_span[here]
    taker.window_end[there], taker.active[there], giver.active[here] = inf, 1.0, 0.0
    if giver.event_count:
        clear_clocks(taker, there)
        start_, length = giver.lists[heap_of(giver, here, 0)], giver.lists[heap_of(giver, here, 0) + 1]
        for item in range(start_, start_ + 2 * length, 2):
            push(taker, there, 0, giver.arena[item], int(giver.arena[item + 1]))


@inlined
def _needs_a_column(m: HybridMachine) -> bool:
    while _needs_exact_steps(m):
        if not is_racing(m):
            return True
        if not _step_exactly(m):
            return False
    return False


@routine
def _serve(m: HybridMachine, exact: GillespieMachine, column: int, turn: int) -> None:
    """Leap on with a column's replicate, or with new ones, until one needs exact steps there."""
    goes_on, m.lent_column = exact.active[column] != 0.0, column
    if goes_on:
        _hand_over(exact, column, m, 0)
        m.exact_steps, m.racing_steps = m.lent[2 * column], 0
        if m.is_paired:
            note_replicate(m, 0)
    while not (goes_on and _needs_a_column(m)):
        goes_on = _starts(m)
        if not goes_on:
            m.lent[2 * column + 1] = _NEVER
            return
    _hand_over(m, 0, exact, column)
    refresh(exact, column)
    sit_out(exact, column)
    m.lent[2 * column], m.lent[2 * column + 1] = m.exact_steps, turn + m.exact_steps


@routine
def _turns_to_take(m: HybridMachine, exact: GillespieMachine, turn: int) -> int:
    """Serve the columns whose batches or replicates have ended. Gives 0 when nothing is left to do."""
    soonest = _NEVER
    for column in range(m.lent_columns):
        due = m.lent[2 * column + 1] if turn else 0
        if (due <= turn or (due < _NEVER and not exact.active[column])) and not exact.status:
            _serve(m, exact, column, turn)
        soonest = min(soonest, m.lent[2 * column + 1])
    return 0 if soonest == _NEVER or m.status or exact.status else soonest - turn


@routine
def run_with_block(m: HybridMachine, exact: GillespieMachine) -> None:
    turn, turns = 0, _turns_to_take(m, exact, 0)
    while turns:
        turn += turn_block(exact, turns)
        turns = _turns_to_take(m, exact, turn)


@routine
def run_with_column(m: HybridMachine, exact: GillespieMachine) -> None:
    turn, turns = 0, _turns_to_take(m, exact, 0)
    while turns:
        turn += turn_column(exact, turns)
        turns = _turns_to_take(m, exact, turn)
