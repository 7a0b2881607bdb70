"""One xoshiro256+ generator (Blackman and Vigna 2021) for each replicate, held as four rows.

SplitMix64's mixing turns the seed, the replicate's number and a purpose into its first state.
"""

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels.machine import Machine
from stochepi.kernels.simd.lanes import (
    Cursor,
    Values,
    bits_of,
    from_bits,
    load,
    rotate_left,
    shift_right,
    store,
    where,
)

State = tuple[Values, Values, Values, Values]

# SplitMix64's constants, as signed integers.
_GOLDEN, _MIX_1, _MIX_2 = (c - 2**64 for c in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@inlined
def mixed(word: Values) -> Values:
    word = (word ^ shift_right(word, 30)) * _MIX_1
    word = (word ^ shift_right(word, 27)) * _MIX_2
    return word ^ shift_right(word, 31)


@inlined
def replicate_number(m: Machine, column: int) -> int:
    position = m.position[column]
    return m.first_replicate + (position if position < m.replicate_period else position % m.replicate_period)


@routine
def seed_stream(m: Machine, column: int, purpose: int) -> None:
    """Make the column's stream a function of the key, its replicate's number and `purpose` alone."""
    replicate = replicate_number(m, column)
    for k in range(4):
        word = mixed(m.key[k] + replicate * _GOLDEN)
        m.streams[k * m.stream_count + column] = mixed(word + purpose * _GOLDEN)


@inlined
def read_stream(m: Machine, at: Cursor) -> State:
    streams, width = m.streams, m.stream_count
    return (
        load(streams, 0, at),
        load(streams, width, at),
        load(streams, 2 * width, at),
        load(streams, 3 * width, at),
    )


@inlined
def write_stream(m: Machine, at: Cursor, state: State) -> None:
    store(m.streams, 0, at, state[0])
    store(m.streams, m.stream_count, at, state[1])
    store(m.streams, 2 * m.stream_count, at, state[2])
    store(m.streams, 3 * m.stream_count, at, state[3])


@inlined
def _chosen_stream(test: Values, a: State, b: State) -> State:
    return where(test, a[0], b[0]), where(test, a[1], b[1]), where(test, a[2], b[2]), where(test, a[3], b[3])


@inlined
def fraction_of(word: Values) -> Values:
    return from_bits(shift_right(word, 12) | 0x3FF0000000000000) - (1 - 2.0**-53)


@inlined
def split_mix(seed: Values, place: Values) -> Values:
    """SplitMix64's output at this place."""
    return mixed(seed + place * _GOLDEN)


@inlined
def rehashed(number: Values, salt: int) -> Values:
    """A further uniform number from one that was drawn."""
    return fraction_of(split_mix(bits_of(number), salt))


@inlined
def next_word(state: State) -> tuple[State, Values]:
    a, b, c, d = state
    word, c, d = a + d, c ^ a, d ^ b
    return (a ^ d, b ^ c, c ^ (b << 17), rotate_left(d, 45)), word


@inlined
def advanced(state: State) -> tuple[State, Values]:
    """The next state, and a uniform number strictly between 0 and 1."""
    state, word = next_word(state)
    return state, fraction_of(word)


@inlined
def uniform(m: Machine, at: Cursor) -> Values:
    state, number = advanced(read_stream(m, at))
    write_stream(m, at, state)
    return number


@inlined
def two_uniforms(m: Machine, at: Cursor) -> tuple[Values, Values]:
    state, first = advanced(read_stream(m, at))
    state, second = advanced(state)
    write_stream(m, at, state)
    return first, second


@inlined
def uniform_where(m: Machine, at: Cursor, wanted: Values) -> Values:
    """Other lanes keep their streams, so that no lane's draws depend on its neighbours'."""
    before = read_stream(m, at)
    state, number = advanced(before)
    write_stream(m, at, _chosen_stream(wanted, state, before))
    return number
