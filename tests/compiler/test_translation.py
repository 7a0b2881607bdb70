"""Compiled kernels against the same functions run by Python, and what does not compile."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochepi.compiler.routines import inlined, routine
from stochepi.compiler.translation.values import KernelError
from stochepi.kernels.machine import Machine
from stochepi.kernels.simd.lanes import (
    LANES,
    filled,
    lane_bits,
    last_lane,
    load,
    running_sum,
    store,
    stretch,
    where,
)

SMALL = st.integers(-40, 40)
NUMBERS = st.floats(-1e6, 1e6) | st.sampled_from([0.0, -0.0, np.inf, -np.inf, np.nan])


@routine
def integers(m: Machine, a: int, b: int, x: float) -> float:
    m.values[0], m.values[1], m.values[2], m.values[3] = a // (b or 7), a % (b or -3), a // 4, a % 8
    m.values[4], m.values[5], m.values[6] = (
        (a >> 2) ^ (b << 3) | ~a & 12,
        abs(a) - min(a, b, 3),
        (a and b) + (a < b),
    )
    return a / (b or 2) + a**3 - (not a) + (-3 <= a < b != 5)


@routine
def floats(m: Machine, a: int, b: int, x: float) -> float:
    m.values[0], m.values[1], m.values[2], m.values[3] = min(x, a), min(a, x), max(x, b), max((b, x))
    m.values[4], m.values[5], m.values[6] = x != x, not x, x or a
    return -x if x > a or not x >= b else abs(x) * b


@routine
def loops(m: Machine, a: int, b: int, x: float) -> float:
    total, pair = 0, (a, b)
    for k in range(a, b):
        if k % 3 == 0:
            continue
        for j in range(k, -2, -3):
            total += 0.5 * j
            pair = pair[1], pair[0] + 1
            if total > 300:
                break
        if total < -4:
            return k
    while True:
        a += 7
        if a > b:
            break
    m.values[0], m.values[1] = pair
    return total + a


@routine
def memory(m: Machine, a: int, b: int, x: float) -> float:
    """Stores that may or may not land where a load has been."""
    values, i, j = m.values, a % 4, b % 4
    values[i], values[1] = 1.0, 2.0
    before = values[i] + values[i + 1]
    values[j + 1] += 10.0
    if a > b:
        values[i] = x
    for k in range(j):
        values[k + 1] = values[k] + values[i]
    m.status = a
    if b > 0:
        m.status += 1
    return before + values[i] + values[i + 1] + values[1] + m.status


@pytest.mark.parametrize("kernel", [integers, floats, loops, memory])
@given(a=SMALL, b=SMALL, x=NUMBERS)
def test_a_kernel_does_what_python_does(kernel, a, b, x):
    m, plain = Machine(), SimpleNamespace(values=[0.0] * 8)
    m.values = np.zeros(8)
    np.testing.assert_equal([kernel(m, a, b, x), *m.values], [kernel.function(plain, a, b, x), *plain.values])


@routine
def next_place(m: Machine) -> int:
    m.claimed += 1
    return m.claimed


@routine
def count_once(m: Machine) -> None:
    m.values[next_place(m)] += 1.0


def test_the_index_of_an_update_is_worked_out_once():
    m = Machine()
    m.values = np.arange(4.0)
    count_once(m)
    assert (m.claimed, m.values.tolist()) == (1, [0, 2, 2, 3])


@inlined
def halved_if_large(x):
    return where(x > 4.0, x / 2, x)


@routine
def in_lanes(m: Machine) -> None:
    """Each load overlaps the store before it, but not exactly."""
    store(m.values, 0, stretch(0), running_sum(load(m.values, 0, stretch(0))))
    store(m.values, 1, stretch(0), halved_if_large(load(m.values, 0, stretch(0))))
    m.values[2] = halved_if_large(m.values[3])
    store(
        m.values,
        LANES,
        stretch(LANES),
        load(m.values, 0, stretch(0)) - last_lane(load(m.values, 0, stretch(0))),
    )


def test_lanes_and_single_numbers_see_each_others_stores():
    m, expected = Machine(), np.arange(3.0 * LANES)
    m.values = expected.copy()
    in_lanes(m)
    expected[:LANES] = expected[:LANES].cumsum()
    expected[1 : LANES + 1] = np.where(expected > 4, expected / 2, expected)[:LANES]
    expected[2] = expected[3]
    expected[2 * LANES :] = expected[:LANES] - expected[LANES - 1]
    np.testing.assert_array_equal(m.values, expected)


@routine
def combined_truths(m: Machine, flag: int) -> int:
    x, truths = load(m.values, 0, stretch(0)), filled(stretch(0), False)
    for k in range(3):
        truths ^= (x > k) & ~(x > 4.0) & True
    truths |= (x != x) & (flag > 0)
    store(m.values, LANES, stretch(0), where(truths, 0.0, x))
    store(m.values, 2 * LANES, stretch(0), where(truths, -0.0, x))
    return lane_bits(truths)


@pytest.mark.parametrize("flag", [0, 1])
def test_truths_combine_lane_by_lane(flag):
    m, x = Machine(), np.array([-0.0, 0.5, 1.5, 2.5, 4.5, -3.0, np.inf, np.nan])
    m.values = np.tile(x, 3)
    truths = np.array([0, 1, 0, 1, 0, 0, 0, flag])
    assert combined_truths(m, flag) == truths @ 2 ** np.arange(LANES)
    assert m.values[LANES:].tobytes() == np.where(truths, [[0.0], [-0.0]], x).tobytes()


def branches_on_lanes(m: Machine) -> None:
    if load(m.values, 0, stretch(0)) > 0.0:
        m.status = 1


def writes_a_table(m: Machine) -> None:
    m.rate_rows[0] = 1


def reads_what_may_be_unset(m: Machine) -> int:
    if m.status:
        count = 1
    return count


def loses_a_fraction(m: Machine) -> None:
    m.position[0] = m.values[0]


def builds_a_list(m: Machine) -> int:
    return [1, 2][m.status]


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (branches_on_lanes, "lanes cannot decide"),
        (writes_a_table, "known from the model"),
        (reads_what_may_be_unset, "'count' has no value"),
        (loses_a_fraction, "cannot hold a double"),
        (builds_a_list, "cannot have"),
    ],
)
def test_what_does_not_compile_is_named_with_its_line(kernel, words):
    with pytest.raises(KernelError, match=words) as caught:
        routine(kernel).load()
    assert "test_translation.py, line" in caught.value.__notes__[0]
