"""Random numbers that belong to a channel, so that the same replicate of two like models stays in step.

With one stream for a replicate, a single draw more or less shifts all the later ones. Here a number is a hash
of the replicate, an occasion and the channel's name (a counter-based generator: Salmon and others 2011). The
occasion is a step's time, or the channel's own progress. None comes twice, so the laws are unchanged.
"""

from stochepi.compiler.routines import inlined
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.streams import mixed, replicate_number, split_mix, write_stream
from stochepi.kernels.simd.lanes import Cursor, Values, bits_of, load

# What a channel draws for. Uses that share an occasion must differ in this.
FIRING, TURN, LEAVING, ENTERING, ENDING, BRANCHING = range(6)


@inlined
def note_replicate(m: Machine, column: int) -> None:
    word = split_mix(m.key[0], replicate_number(m, column)) ^ m.key[1]
    m.replicate_words[column] = split_mix(mixed(word), m.leg)


@inlined
def occasion_word(m: Machine, at: Cursor, occasion: Values) -> Values:
    return mixed(load(m.replicate_words, 0, at) + mixed(bits_of(occasion)))


@inlined
def restart_stream(m: Machine, column: int, word: int) -> None:
    state = split_mix(word, 1), split_mix(word, 2), split_mix(word, 3), split_mix(word, 4)
    write_stream(m, column, state)


@inlined
def draw_for(m: Machine, column: int, channel: int, use: int, occasion: float) -> None:
    """Make the column's next draws those of a channel."""
    restart_stream(
        m, column, split_mix(occasion_word(m, column, occasion) ^ m.channel_keys[channel], 1 + use)
    )
